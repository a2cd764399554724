"""From bytes to sentences: file forms, tokenisers, limits and documents."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import os
import re
import threading
import unicodedata

import hypothesis
import numpy as np
import pytest
import sentencepiece
from hypothesis import strategies as st

import snmjax
from snmjax.text import compression, reader, sources, streams
from snmjax.text.tokenizer import Tokenizer
from snmjax.text.vocabulary import Vocabulary
from tests import helpers

CLEAN = "the café is open\nnaïve 語 🙂 text\nlast line\n"
WANT = [line.split() for line in CLEAN.splitlines()]
ZSTD = compression.compressor("name.zst")

FORMS = {
  "clean": CLEAN.encode(),
  "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
  "marks of joined files": CLEAN.replace("\nl", "\n\ufeffl").encode("utf-8-sig"),
  "utf-16-le": codecs.BOM_UTF16_LE + CLEAN.encode("utf-16-le"),
  "utf-16-be": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
  "utf-32": CLEAN.encode("utf-32"),
  "crlf": CLEAN.replace("\n", "\r\n").encode(),
  "cr": CLEAN.replace("\n", "\r").encode(),
  "no final newline": CLEAN.rstrip().encode(),
  "tabs": CLEAN.replace(" ", "\t").encode(),
  "repeated spaces": CLEAN.replace(" ", "   ").replace("\n", " \n ").encode(),
  "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
  "wide spaces": CLEAN.replace(" ", "\u3000 \u2009").encode(),
  "nfd": unicodedata.normalize("NFD", CLEAN).encode(),
  "blank lines": ("\n" + CLEAN.replace("\n", "\n\n \xa0\n")).encode(),
  "sentence marks": re.sub("(.+)", r"<s> \1 </s>", CLEAN).encode(),
  "repeated marks": re.sub("(.+)", r"<s> <s> \1 </s> </s>", CLEAN).encode(),
  "stray cr": CLEAN.replace(" ", "\r", 4).replace("\n", "\r\r\n").encode(),
  "gzip": gzip.compress(CLEAN.encode(), mtime=0),
  "gzip members": b"".join(
    gzip.compress(part, mtime=0) for part in (b"th", CLEAN[2:].encode())
  ),
  "gzip of utf-16": gzip.compress(
    CLEAN.replace("\n", "\r\n").encode("utf-16"), mtime=0
  ),
  "bz2": bz2.compress(CLEAN.encode()),
  "xz": lzma.compress(CLEAN.encode()),
  "zstd": ZSTD.compress(CLEAN.encode()),
}


@pytest.fixture(params=[5, streams.BLOCK_BYTES], ids=["tiny blocks", "one block"])
def any_block_size(request, monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", request.param)


@pytest.fixture
def file_of(tmp_path):
  def write(data, encoding=None):
    (tmp_path / "text").write_bytes(data)
    return sources.File(tmp_path / "text", encoding)

  return write


def reader_of(words="", **settings):
  return reader.Reader(Tokenizer(**settings), Vocabulary.from_words(words))


def sentences_of(source, **settings):
  """Returns each sentence's tokens, without its </s>."""
  found = []
  for passage in map(reader_of(**settings).passage, source.blocks()):
    tokens, ends = passage.tokens(), passage.end_S.tolist()
    found += [tokens[a : b - 1] for a, b in zip([0, *ends], ends, strict=False)]
  return found


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_a_clean_file(form, file_of, any_block_size):
  assert sentences_of(file_of(FORMS[form])) == WANT


@pytest.mark.parametrize("form", ["crlf", "utf-16-le", "gzip", "bz2", "xz", "zstd"])
def test_a_pipe_may_deliver_a_byte_at_a_time(form, tmp_path):
  os.mkfifo(tmp_path / "pipe")

  def feed():
    with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
      for byte in FORMS[form]:
        pipe.write(bytes([byte]))

  threading.Thread(target=feed, daemon=True).start()
  assert sentences_of(sources.File(tmp_path / "pipe")) == WANT


def test_crlf_across_a_seam_is_one_line_end(file_of, any_block_size):
  source = file_of(b"abcd\r\nefg\r\n\r\nh\r\n")
  want = [["abcd"], ["efg"], [], ["h"]]
  assert sentences_of(source, blank_is_sentence=True) == want


@hypothesis.settings(derandomize=True, deadline=None, max_examples=60)
@hypothesis.given(st.lists(st.text("ab\u0301é語🙂 \t\xa0\u2003", max_size=30)))
def test_tokens_are_those_of_str_split(lines):
  want = [unicodedata.normalize("NFC", line).split() for line in lines]
  assert sentences_of(sources.Lines(lines), blank_is_sentence=True) == want


@hypothesis.settings(derandomize=True, deadline=None, max_examples=100)
@hypothesis.given(st.sampled_from(list(FORMS)), st.integers(0, 200), st.binary())
def test_damaged_text_is_read_or_refused(tmp_path_factory, form, cut, junk):
  path = tmp_path_factory.getbasetemp() / "damaged"
  path.write_bytes(FORMS[form][:cut] + junk)
  try:
    sentences = sentences_of(sources.File(path))
  except snmjax.Error as error:
    assert str(path) in str(error)
  else:
    assert all(token.strip(" \n") for tokens in sentences for token in tokens)


@pytest.mark.parametrize(
  ("data", "encoding", "message"),
  [
    ("one\ntwo\ncafé\n".encode("cp1252"), None, "text, line 3: .*--encoding"),
    (b"one\n\x7fELF\0\0", None, "line 2: .*binary"),
    ("one\n".encode("utf-16-le"), None, "--encoding=utf-16-le"),
    (b"one\ntwo \x81\n", "cp1252", "line 2 cannot be decoded"),
    (b"one\n", "klingon", "not a text encoding"),
    (b"one\n", "base64", "not a text encoding"),
    *((FORMS[f][:-6], None, "cut short") for f in ("gzip", "bz2", "xz", "zstd")),
  ],
)
def test_bad_bytes_are_refused(data, encoding, message, file_of, any_block_size):
  with pytest.raises(snmjax.Error, match=message):
    sentences_of(file_of(data, encoding))


@pytest.mark.parametrize("form", ["gzip", "bz2", "xz", "zstd"])
def test_every_stream_is_read_or_refused(form, file_of, any_block_size):
  stream = FORMS[form]
  assert sentences_of(file_of(stream + bytes(4) + stream + bytes(70_000))) == WANT * 2
  wrong = stream[:-9] + b"\x55" * 8 + stream[-1:], stream[:3], stream[1:], b"more\n"
  for later in wrong[form == "zstd" :]:  # This Zstandard frame has no checksum.
    with pytest.raises(snmjax.Error, match="text cannot be read to its end"):
      sentences_of(file_of(stream + later))


def test_a_long_zstandard_window_is_read_and_its_memory_stated(file_of, caplog):
  body = CLEAN.encode()
  block = (len(body) << 3 | 1).to_bytes(3, "little") + body
  assert sentences_of(file_of(FORMS["zstd"])) == WANT and not caplog.text
  data = FORMS["zstd"] + bytes.fromhex("28b52ffd00a8") + block
  assert sentences_of(file_of(data)) == WANT * 2
  assert re.search(r"2(\.0)? ?G\w* of memory", caplog.text)


def test_more_stray_crs_than_lines_get_a_warning(file_of, caplog):
  assert sentences_of(file_of(b"a\rb\nc\n")) == [["a", "b"], ["c"]] and not caplog.text
  assert sentences_of(file_of(b"a\rb\rc\n")) == [["a", "b", "c"]]
  assert "2 other CRs" in caplog.text


LONG_LINES = {
  "words": ({}, "<s> <s> " + "ab  c\u0301d </s> e " * 300 + "</s> </s>"),
  "bytes": ({"keeps_bytes": True}, "a\xa0b\x01\tc " * 400),
  "wide spaces": ({}, "語\u3000ab\xa0" * 400),
  "tags": ({"line_tags": True}, "tag\t" + "a\tb c " * 500),
  "characters": ({"kind": "chars"}, "ab c <unk> " * 300),
  "unspaced characters": ({"kind": "chars"}, "語e\u0301<unk>🙂" * 300),
  "unspaced words": ({"kind": "words"}, "don't,3.5;語。" * 300),
}


@pytest.mark.parametrize("name", LONG_LINES)
def test_a_long_line_is_read_in_parts_as_it_is_whole(name, file_of, monkeypatch):
  settings, line = LONG_LINES[name]
  lines = ["a", line, "", line, "other\tc"]
  (block,) = sources.Lines(lines).blocks()
  reading = reader_of(reader_of(**settings).passage(block).tokens(), **settings)
  want = reading.passage(block).text
  monkeypatch.setattr(streams, "BLOCK_BYTES", 101)
  monkeypatch.setattr(streams, "PART_BYTES", 300)
  lenient = sources.File(file_of(block.data).path, errors="skip")
  for source in file_of(block.data), sources.Lines(lines), *[lenient] * (" " in line):
    assert max(len(part.text) for part in reading.passages(source)) < len(want) / 6
    np.testing.assert_equal(vars(reading.read(source)), vars(want))


def test_an_endless_token_is_refused_from_its_start(monkeypatch):
  monkeypatch.setattr(streams, "read_bytes", lambda _: itertools.repeat(b"x" * 2**20))
  with pytest.raises(snmjax.Error, match=r"line 1: a token of .* or more"):
    reader_of().read(sources.File("-"))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "shift_jis", "utf-8-sig"])
def test_encoding_reads_other_bytes(encoding, file_of, any_block_size):
  text = "日本 語" if encoding == "shift_jis" else "un café"
  assert sentences_of(file_of(text.encode(encoding), encoding)) == [text.split()]


@pytest.mark.parametrize(
  ("settings", "line", "want"),
  [
    ({}, "Don't, STOP.", "Don't, STOP."),
    ({"lowercase": True}, "ÉCOLE <UNK>", "école <unk>"),
    ({"lowercase": True, "language": "tr"}, "İyi IŞIK I\u0307 I\u0302", "iyi ışık i î"),
    ({"lowercase": True, "language": "az-Latn"}, "QIZ", "qız"),
    ({"lowercase": True, "language": "lt"}, "Ì I", "i\u0307\u0300 i"),
    ({"lowercase": True, "language": "en"}, "I", "i"),
    ({"kind": "words"}, "Don't re-do 3.5, (ok)?", "Don't re-do 3.5 , ( ok ) ?"),
    ({"kind": "words"}, "<s> हिन्दी <unk>. </s>", "हिन्दी <unk> ."),
    ({"kind": "chars"}, " ab  e\u0301 ", "a b ▁ é"),
    ({"kind": "chars"}, "<s> a <unk> </s>", "a ▁ <unk>"),
    ({"line_tags": True}, "New York\tpizza\tnear me", "pizza near me"),
  ],
)
def test_tokenisers(settings, line, want):
  assert sentences_of(sources.Lines([line]), **settings) == [want.split()]


@hypothesis.settings(derandomize=True, deadline=None, max_examples=60)
@hypothesis.given(
  st.lists(
    st.sampled_from(
      [
        *(bytes([b]) for b in b"a\0\1\x1c\t\n\v\f\r \xff"),
        *(text.encode() for text in ("\xa0", "\u09df", "\ufeff", "\x85")),
      ]
    )
  )
)
def test_kept_bytes_are_split_as_kenlm_splits_them(tmp_path_factory, parts):
  path, data = tmp_path_factory.getbasetemp() / "bytes", b"".join([*parts, b"\n"])
  path.write_bytes(data)
  (block,) = sources.Verbatim(path).blocks()
  sentences = Tokenizer(keeps_bytes=True)(block)
  want = [word for line in data.split(b"\n")[:-1] for word in (*line.split(), b"</s>")]
  assert sentences.pieces.spell(sentences.piece_T).split(b"\n")[:-1] == want


def test_kept_bytes_reach_the_arpa_file(tmp_path):
  tokens = [b"caf\xe9", b"caf\xe8", b"a\1b", "\u09df".encode(), "\xa0".encode()]
  (tmp_path / "text").write_bytes(b" ".join(tokens))
  settings = {"text.normalize": False, "text.max_vocab": 6}
  model = snmjax.train(tmp_path / "text", config="kn5", overrides=settings)
  snmjax.update(model, ["new newer"]).save(tmp_path / "m")
  model = snmjax.load(tmp_path / "m")
  assert model.evaluate(tmp_path / "text").oov == 0
  snmjax.write_arpa(model, tmp_path / "arpa")
  assert {*tokens, b"new"} <= set((tmp_path / "arpa").read_bytes().split())


def test_a_config_may_lack_the_later_text_keys():
  config = snmjax.get_config("kn5")
  del config.text["normalize"], config.text["language"]
  settings = {"text.lowercase": True, "text.language": "tr"}
  model = snmjax.train(["I"], config=config.lock(), overrides=settings)
  assert "ı" in model.vocabulary and model.config["text"]["normalize"]


def test_a_model_carries_its_sentencepiece_tokeniser(tmp_path):
  proto, path = io.BytesIO(), tmp_path / "pieces.model"
  sentencepiece.SentencePieceTrainer.train(
    sentence_iterator=iter(helpers.TRAIN),
    model_writer=proto,
    vocab_size=20,
    minloglevel=2,
  )
  path.write_bytes(proto.getvalue())
  settings = {"text.tokenizer": path}
  snmjax.train(helpers.TRAIN, config="kn5", overrides=settings).save(tmp_path / "m")
  path.unlink()
  pieces = sentencepiece.SentencePieceProcessor(model_proto=proto.getvalue()).encode
  (block,) = sources.Lines(["<s> w12 w3 <unk> w1 </s>"]).blocks()
  got = snmjax.load(tmp_path / "m").reader.passage(block).tokens()
  want = [*pieces("w12 w3", out_type=str), "<unk>", *pieces("w1", out_type=str)]
  assert got == [*want, "</s>"]


@pytest.mark.parametrize("data", [b"", b"a list\nof words\n"])
def test_another_file_is_no_sentencepiece_model(data, file_of):
  with pytest.raises(snmjax.Error, match="not a SentencePiece model"):
    snmjax.train(["a"], config="kn5", overrides={"text.tokenizer": file_of(data).path})


def test_marks_inside_a_line_are_unknown_words():
  (block,) = sources.Lines(["a </s> <s> <unk> new"]).blocks()
  passage = reader_of("a").passage(block)
  assert passage.text.word_T.tolist() == [2, 1, 1, 1, 1, 0]
  assert passage.oov_N.tolist() == [False, True, True, False, True, False]


def test_a_tag_covers_its_line(any_block_size):
  lines = ["é\ta a", "a", "", "y\ta", " e\u0301 \ta"]
  tag_T = reader_of("a", line_tags=True).read(sources.Lines(lines)).tag_T
  first, other = tag_T[0], tag_T[5]
  assert len({0, first, other}) == 3
  assert tag_T.tolist() == [first] * 3 + [0] * 2 + [other] * 2 + [first] * 2


def test_a_line_of_ten_million_words_is_ordinary(file_of):
  text = reader_of("ab").read(file_of(b"a b " * 5_000_000))
  assert np.bincount(text.word_T).tolist() == [1, 0, 5_000_000, 5_000_000]
  assert text.reach_T[[0, 1, -1]].tolist() == [1, 2, 255]


def test_limits_name_the_line(file_of, monkeypatch):
  source = file_of(b"a\nb " + b"x" * (streams.MAX_TOKEN_BYTES + 1))
  with pytest.raises(snmjax.Error, match="line 2: a token of 1,048,577 bytes"):
    sentences_of(source)
  monkeypatch.setattr(streams, "MAX_LINE_BYTES", 1000)
  with pytest.raises(snmjax.Error, match="line 2 is longer than the limit"):
    sentences_of(source)


@hypothesis.settings(derandomize=True, deadline=None, max_examples=50)
@hypothesis.given(st.lists(st.sampled_from(["", "a", "a a a"])), st.integers(1, 12))
def test_blank_lines_divide_documents_wherever_blocks_end(lines, block_bytes):
  want, size, is_closed = [0], 0, False
  for line in lines:
    if line and is_closed and size:
      want.append(size)
    size, is_closed = size + (len(line.split()) + 1 if line else 0), not line
  with pytest.MonkeyPatch.context() as patch:
    patch.setattr(streams, "BLOCK_BYTES", block_bytes)
    text = reader_of("a").read(sources.Lines(lines))
    whole = reader_of("a", blank_is_sentence=True).read(sources.Lines(lines))
  assert (len(text), text.document_D.tolist()) == (size, want)
  assert (len(whole), whole.document_D.tolist()) == (size + lines.count(""), [0])


def test_history_crosses_blocks_and_stops_at_blank_lines(monkeypatch):
  model = helpers.trained("snm10_skip_sentence")
  first, second = helpers.VALID * 3, helpers.TEST
  lines = [*first, "", *second]
  want = model.score(lines, in_order=True)
  assert not np.allclose(want, model.score(lines))
  np.testing.assert_allclose(want[-len(second) :], model.score(second, in_order=True))
  monkeypatch.setattr(streams, "BLOCK_BYTES", 200)
  np.testing.assert_allclose(model.score(lines, in_order=True), want)
  total = want.sum() - want[len(first)]
  assert model.evaluate(lines).log10_prob == pytest.approx(total)


@pytest.mark.parametrize("text", [[["a", "b"]], [b"a b"], ["\ud800"], 7])
def test_lines_must_be_strings(text):
  with pytest.raises(snmjax.Error, match=r"string|iterable"):
    snmjax.train(text, config="kn5")
