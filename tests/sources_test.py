"""What names a text, dirty text, and the warnings about how text was prepared."""

import io
import json
import pathlib

import fsspec
import numpy as np
import pytest
import sentencepiece

import snmjax
from snmjax.cli.main import main
from snmjax.formats import nbest
from snmjax.text import sources, streams
from tests import helpers, scorers

HALVES = helpers.TEST[:7], helpers.TEST[7:20]


def put(name, data):
  path = pathlib.Path(name)
  path.parent.mkdir(parents=True, exist_ok=True)
  path.write_bytes(data if isinstance(data, bytes) else "\n".join([*data, ""]).encode())
  return name


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch, capsys):
  """Runs a command beside a model, m. Returns its output and its messages."""
  monkeypatch.chdir(tmp_path)
  helpers.trained("kn5").save("m")

  def run(command, status=0):
    found = main(command.split())
    out, err = capsys.readouterr()
    assert found == status, err
    return out, err

  return run


@pytest.fixture
def folder():
  put("parts/a.txt", HALVES[0]), put("parts/b/1.txt", HALVES[1])
  put("parts/b/0.txt", []), put("parts/_SUCCESS", b"{}")
  put("parts/.hidden.txt", ["no"]), put("parts/.git/c.txt", ["no"])
  pathlib.Path("parts/b/circle").symlink_to("..")
  store = fsspec.filesystem("memory")
  for name in ("a.txt", "b/0.txt", "b/1.txt", ".hidden.txt"):
    store.pipe_file(f"/parts/{name}", pathlib.Path("parts", name).read_bytes())
  yield
  store.rm("/parts", recursive=True)


NAMES = {
  "folder": lambda: "parts",
  "path of a folder": lambda: pathlib.Path("parts"),
  "list": lambda: ["parts/a.txt", "parts/b/1.txt"],
  "globs": lambda: ("parts/*.txt", "parts/b/[01].txt"),
  "glob of every depth": lambda: "parts/**/*.txt",
  "set": lambda: {"parts/b/1.txt", "parts/a.txt"},
  "generator": lambda: (pathlib.Path("parts", name) for name in ("a.txt", "b/1.txt")),
  "folder at a URL": lambda: "memory://parts/",
  "glob at a URL": lambda: "memory://parts/**/*.txt",
  "glob of folders at a URL": lambda: "memory://par*",
  "URLs": lambda: ["memory://parts/a.txt", "memory://parts/b"],
  "file URL": lambda: [pathlib.Path("parts/a.txt").resolve().as_uri(), "parts/b/1.txt"],
}


@pytest.mark.parametrize("name", NAMES)
def test_texts_are_named_alike_in_every_function(name, folder):
  model, lines = scorers.cache_model(), [*HALVES[0], "", *HALVES[1]]
  np.testing.assert_allclose(
    model.score_tokens(NAMES[name]()), model.score_tokens(lines)
  )
  trained = snmjax.train(NAMES[name](), config="kn5")
  assert trained.training == snmjax.train(lines, config="kn5").training
  assert snmjax.update(trained, NAMES[name]()).training["sentences"] == 40
  got, want = (snmjax.mix([trained, "m"], t).info() for t in (NAMES[name](), lines))
  assert got == want


def test_texts_are_named_alike_in_every_command(run, folder):
  put("whole", [*HALVES[0], *HALVES[1]])
  assert (
    run("score --model=m --text=parts")[0] == run("score --model=m --text=whole")[0]
  )
  facts = json.loads(run("eval --model=m --text=parts --json")[0])
  assert [file["text"] for file in facts["files"]] == ["parts/a.txt", "parts/b/1.txt"]
  facts = json.loads(run("eval --model=m --model=m --text=parts --json")[0])
  assert facts["models"][0]["sentences"] == 20
  for command in "train --config=kn5 --train", "update --model=m --train":
    assert "in 20 sentences" in run(f"{command}=parts --out=new")[1]
    assert "an input" in run(f"{command}=parts --out=parts/a.txt", 1)[1]
  mix = "mix --model=m --model=new --out=mixed --heldout"
  assert run(f"{mix}=parts/a.txt --heldout=parts/b/1*")[0] == run(f"{mix}=whole")[0]
  assert "no such file" in run("eval --model=m --text=parts/*.gz", 1)[1]
  assert "is empty" in run("eval --model=m --text=parts/b/0*", 1)[1]


def test_a_list_holds_paths_or_lines(folder):
  for lines in ["see notes.txt", "."], ["."], ["*"], ["m", "n"], iter(["parts/a.txt"]):
    assert isinstance(sources.as_source(lines), sources.Lines)
  for paths in ["parts/a.txt", "parts/mistyped"], ["mistyped.txt.gz"]:
    with pytest.raises(snmjax.Error, match=r"mistyped\S* no such file"):
      sources.as_sources(paths)
  model = helpers.trained("kn5")
  assert len(model.score(["parts/a.txt"])) == 1
  assert len(model.score([pathlib.Path("parts/a.txt")] * 2)) == 14


def test_a_name_with_brackets_is_its_own_file():
  put("a1.txt", ["no"]), put("a[1].txt", ["yes"])
  assert helpers.trained("kn5").tokens("a[1].txt") == ["yes", "</s>"]


def test_columns_are_not_lines():
  import pyarrow

  model, columns = helpers.trained("kn5"), {"text": ["w0"]}
  calls = model.evaluate, model.score, model.score_documents, model.document().score
  for data in columns, pyarrow.table(columns), [{"text": "w0"}]:
    for call in (*calls[: 2 if isinstance(data, list) else 4], snmjax.train):
      with pytest.raises(snmjax.Error, match=r"snmjax\.Records"):
        call(data)


@pytest.mark.parametrize(
  ("name", "data", "warns"),
  [
    ("shard_0", b'\n{"text": "w0"}\n', True),
    ("long", b'{"text": "%s"}\n' % (b"w0 " * 30_000), True),
    ("a.csv", b"id,text\n1,w0\n", True),
    ("a.tsv", b"paris\tw0 w1\n", False),
    ("code", b"{ w0 }\n{}\n", False),
  ],
  ids=lambda value: value if isinstance(value, str) else "",
)
def test_records_taken_for_plain_text_get_a_warning(run, name, data, warns):
  assert ("--field" in run(f"eval --model=m --text={put(name, data)}")[1]) == warns


DIRT = {
  "bad byte": (b"w0 caf\xe9 w1", "w0 caf\ufffd w1"),
  "cut character": (b"w0 \xe8\xaa", "w0 \ufffd"),
  "NUL": (b"w0\0w1", "w0 w1"),
  "oversized token": (b"w0 " + b"x" * (3 << 20) + b" w1", "w0 <unk> w1"),
  "barely oversized": (b"x" * ((1 << 20) + 1), "<unk>"),
}


@pytest.mark.parametrize("kind", DIRT)
def test_a_dirty_line_is_refused_replaced_or_skipped(run, kind):
  dirty, mended = DIRT[kind]
  put("dirty", b"\n".join([b"w1 w2", dirty, b"w1 w2 w3", dirty]))
  err = run("eval --model=m --text=dirty", 1)[1]
  assert "dirty, line 2" in err and "--errors" in err
  model = scorers.cache_model()
  assert (
    model.tokens("dirty", errors="replace")[3:][: len(mended.split())] == mended.split()
  )
  want = model.evaluate(["w1 w2", "w1 w2 w3"])  # No document ends at a skipped line.
  assert model.evaluate("dirty", errors="skip") == want
  with open("dirty", errors="surrogateescape") as lines:
    assert model.evaluate(lines, errors="skip") == want
  out, err = run("score --model=m --text=dirty --errors=skip")
  assert [line == "-inf" for line in out.split()] == [False, True, False, True]
  assert "skipped 2 of 4 lines" in err and "first is line 2" in err


@pytest.mark.parametrize("block_bytes", [4, 1000])
def test_a_skipped_line_is_neither_blank_nor_a_sentence(monkeypatch, block_bytes):
  monkeypatch.setattr(streams, "BLOCK_BYTES", block_bytes)
  put("dirty", b"\x81 a\na b\n\n\x81\x81\x81\n\x81 \x81\nc \xe9\n\x81\x81\n")
  for blank_lines, sentences in ("boundary", 2), ("sentence", 3):
    settings = {"text.blank_lines": blank_lines}
    model = snmjax.train("dirty", None, "kn5", settings, "cp1252", errors="skip")
    assert model.training == {"words": 4, "sentences": sentences}
    text = model.reader.read(sources.File("dirty", "cp1252", "skip"))
    assert text.document_D.tolist() == [0, 3][: 4 - sentences]
  with pytest.raises(snmjax.Error, match="strict, replace, skip"):
    model.evaluate("dirty", errors="ignore")


@pytest.mark.parametrize(
  ("line", "flags", "warning"),
  [
    ("a \u09df", "", "'\\u09df'"),
    ("a\xa0b", "", "normalize=false"),
    ("a \u09df", "--config.text.normalize=false", ""),
    ("a é", "", ""),
    ("a <UNK>", "", "KenLM reads it as <unk>"),
  ],
)
def test_export_warns_of_what_a_decoder_would_miss(run, line, flags, warning):
  run(f"train --train={put('text', [line])} --config=kn5 --out=m {flags}")
  run(f"update --model=m --train={put('more', ['c'])} --out=m")
  err = run("export --model=m --arpa=m.arpa --quiet")[1]
  assert warning in err and bool(err) == bool(warning)


@pytest.mark.parametrize(
  ("line", "tokenizer", "warns"),
  [
    ("今天天气很好我们去公园散步吧", "whitespace", True),
    ("今天天气很好我们去。公园散步吧", "words", True),
    ("ภาษาไทยเขียนติดกันโดยไม่เว้นวรรค", "whitespace", True),
    (
      "今天 天气 很 好 中华人民共和国 的 我们 去 公园 散步 吧 今天 天气 很 好",
      "whitespace",
      False,
    ),
    ("今天天气很好我们去公园散步吧", "chars", False),
  ],
)
def test_unspaced_text_gets_a_warning(caplog, line, tokenizer, warns):
  snmjax.train([line] * 3, config="kn5", overrides={"text.tokenizer": tokenizer})
  assert ("without spaces" in caplog.text) == warns


@pytest.fixture(scope="module")
def pieces(tmp_path_factory):
  """A SentencePiece model with byte pieces: its path, and its function."""
  proto, path = io.BytesIO(), tmp_path_factory.mktemp("pieces") / "pieces.model"
  sentencepiece.SentencePieceTrainer.train(
    sentence_iterator=iter(helpers.TRAIN),
    model_writer=proto,
    vocab_size=280,
    byte_fallback=True,
    minloglevel=2,
  )
  path.write_bytes(proto.getvalue())
  encode = sentencepiece.SentencePieceProcessor(model_proto=proto.getvalue()).encode
  return path, lambda line: " ".join(encode(line, out_type=str))


def test_text_in_pieces_is_not_cut_again(run, pieces):
  path, cut = pieces
  lines = [f"{line} 語" for line in helpers.TEST]
  put("whole", lines), put("cut", list(map(cut, lines)))
  train = f"train --config=kn5 --config.text.tokenizer={path} --config.text.lowercase"
  run(f"{train} --train=whole --out=m"), run(f"{train} --train=cut --pieces --out=n")
  want = run("score --model=m --text=whole")[0]
  assert run("score --model=m --text=cut --pieces") == (want, "")
  assert run("score --model=n --text=whole")[0] == want
  assert "--pieces" in run("eval --model=m --text=cut")[1]
  for command in "update --model=m --train", "mix --model=m --model=n --heldout":
    run(f"{command}=whole --out=a"), run(f"{command}=cut --pieces --out=b")
    assert run("score --model=a --text=whole") == run("score --model=b --text=whole")


def test_byte_pieces_are_decoded(pieces):
  lines = ["w1 語 é"] * 30 + ["w1 誠 é"] * 10
  model = snmjax.train(lines, config="kn5", overrides={"text.tokenizer": pieces[0]})
  assert model.sample("w1", count=1, temperature=0) == ["w1 語 é"]
  context = pieces[1]("w1 語").split()
  got = model.for_pieces().next_words(" ".join(context[:-3]), top=2)
  assert [word for word, _ in got] == ["語", "誠"]
  want = 10 ** model.score_tokens(["w1 語"])[-4:-1].sum()
  assert got[0].probability == pytest.approx(want, rel=1e-5)


def test_alignment_marks_are_no_words_of_a_hypothesis():
  lines = [
    "0 ||| a b |0-1| c |2-2| ||| LM= -1 ||| -2",
    "0 ||| a |0-0,wa=0-0 ,total=-1.5, LM0= -3 Word= -1| 1|2-3| ||| LM= -1 ||| -3",
  ]
  assert nbest.read_lists(put("lists", lines)).hypotheses == ["a b c", "a 1|2-3|"]


def test_a_model_of_bytes_rescores_hypotheses_as_they_are_written():
  model = snmjax.train(
    ["\u09df"] * 9, config="kn5", overrides={"text.normalize": False}
  )
  lists = put("lists", ["u\t0\tother", "u\t0\t\u09df"])
  assert snmjax.rescore(model, lists, weights={"model": 1}).best["u"] != "other"
