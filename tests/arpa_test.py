"""Reading ARPA files."""

import bz2
import gzip
import json
import lzma
import os
import re
import threading
import unicodedata

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies

import snmjax
from snmjax import kenlm
from snmjax.cli import main
from snmjax.files import archive
from snmjax.text import streams
from tests import arpa_helpers as arpa
from tests import damage, helpers
from tests.arpa_helpers import SENTENCES, SMALL, written

WANT = [arpa.sentence_score(arpa.entries_of(SMALL), 3, line) for line in SENTENCES]
SETTINGS = hypothesis.settings(derandomize=True, deadline=None, max_examples=60)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
  return tmp_path_factory.mktemp("arpa")


def test_scores_worked_by_hand(folder):
  model = snmjax.load(written(folder, SMALL))
  assert model.vocabulary == ["</s>", "<unk>", "a", "b", "café"]
  want = [-0.3 - 0.2 - 0.1, (-0.5 - 0.7) - 0.55 + (-0.05 - 0.1 - 0.9)]
  np.testing.assert_allclose(model.score(["a b", "b café"]), want, atol=1e-6)


@SETTINGS
@hypothesis.given(strategies.integers(0, 10**6), strategies.integers(1, 5))
def test_any_set_of_ngrams_scores_by_the_definition(folder, seed, order):
  entries, lines = arpa.random_entries(seed, order, False), arpa.random_sentences(seed)
  model = snmjax.load(written(folder, arpa.text_of(entries, order)))
  want = [arpa.sentence_score(entries, order, line) for line in lines]
  np.testing.assert_allclose(model.score(lines), want, atol=1e-4)


FORMS = {
  "gzip": gzip.compress(SMALL.encode()),
  "bzip2": bz2.compress(SMALL.encode()),
  "xz": lzma.compress(SMALL.encode()),
  "bom": SMALL.encode("utf-8-sig"),
  "utf16": SMALL.encode("utf-16"),
  "crlf": SMALL.replace("\n", "\r\n"),
  "no final newline": SMALL.rstrip(),
  "no blank lines": SMALL.replace("\n\n", "\n"),
  "more blank lines": SMALL.replace("\n", "\n \n"),
  "spaces": SMALL.replace("\t", "   ").replace("\n", " \n  "),
  "preamble": "Made by \xa9 me\nThe mark: \\data\\\n\\1-grams:\n\\end\\\n" + SMALL,
  "padded counts": SMALL.replace("ngram 2=", "ngram  2=   "),
  "capital marks": re.sub("<.*?>", lambda mark: mark[0].upper(), SMALL),
  "decomposed": unicodedata.normalize("NFD", SMALL),
  "exponents": SMALL.replace("-0.3\t", "-3E-1\t").replace("-0.6", "-.06e+01"),
  "long digits": SMALL.replace("-0.7", "-0.7" + "0" * 40).replace("\t0.2", "\t+0.2"),
  "decimal commas": SMALL.replace(".", ","),
  "words after a count": SMALL.replace("2=5", "2=+5 bigrams"),
  "capital <unk> in one place": SMALL.replace("<unk> a", "<UNK> a"),
  "infinity": SMALL.replace("-99", "-Infinity"),
  "unused weights": SMALL.replace("</s>\n", "</s>\t-3\n").replace("a b\n", "a b\t-2\n"),
  "impossible n-grams": SMALL.replace("2=5", "2=7").replace(
    "-1.1\t", "-1 <s> <s> -2\n-1 </s> a -2\n-1.1\t"
  ),
  "empty order": SMALL.replace("3=2", "3=2\nngram 4=0").replace(
    "\\e", "\\4-grams:\n\\e"
  ),
  "empty order left out": SMALL.replace("3=2", "3=2\nngram 4=0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scores(folder, form):
  assert FORMS[form] != SMALL
  model = snmjax.load(written(folder, FORMS[form]))
  np.testing.assert_allclose(model.score(SENTENCES), WANT, atol=1e-6)


def with_line(order, line):
  """Returns SMALL with one more n-gram, at the end of its order."""
  sections = SMALL.split("\n\n")
  sections[0] = re.sub(f"(?<={order}=)\\d", lambda n: str(int(n[0]) + 1), sections[0])
  sections[order] += f"\n{line}"
  return "\n\n".join(sections)


# Each has the change that it makes to "x b x café", as KenLM scores that.
ODD_LINES = [
  (1, "0\t</s>\t-0.5", 0, "line 13 repeats the n-gram of line 8."),
  (1, "-3\tb\t-2", 0, "line 13 repeats the n-gram of line 11."),
  (1, "-3\t<s>\t-2", 0, ""),
  (1, "-2.7\t<unk>\t-0.35", -2.2, "line 13 repeats the n-gram of line 9."),
  (1, "-2.7\t<UNK>\t-0.35", -2.2, "has <UNK> too"),
  (2, "-3\ta b\t-2", 0, "line 20 repeats the n-gram of line 16."),
  (2, "-3\tb café\t-2", 0, "line 20 repeats"),
  (2, "-999.95\t<unk> b", -999, ""),
  (3, "-3\t<s> a b", 0, "line 24 repeats the n-gram of line 22."),
]


@pytest.mark.parametrize(("order", "line", "change", "warning"), ODD_LINES)
def test_odd_lines_mean_what_they_do_to_kenlm(
  folder, order, line, change, warning, caplog
):
  model = snmjax.load(written(folder, with_line(order, line)))
  lines = ["x b x café", *SENTENCES[:3]]
  want = [arpa.sentence_score(arpa.entries_of(SMALL), 3, text) for text in lines]
  want[0] += change
  np.testing.assert_allclose(model.score(lines), want, atol=1e-3)
  assert warning in caplog.text and np.isfinite(model.next_probs("x")).all()


@pytest.mark.parametrize(("order", "line"), [odd[:2] for odd in ODD_LINES])
def test_the_real_kenlm_agrees_on_odd_lines(folder, order, line):
  path, lines = written(folder, with_line(order, line)), ["x b <UNK> café", *SENTENCES]
  theirs = pytest.importorskip("kenlm").Model(str(path))
  want = list(map(theirs.score, lines))
  np.testing.assert_allclose(snmjax.load(path).score(lines), want, atol=1e-3)


def test_blocks_may_end_anywhere(folder, monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", 16)
  got = snmjax.load(written(folder, SMALL)).score(SENTENCES)
  np.testing.assert_allclose(got, WANT, atol=1e-6)
  with pytest.raises(snmjax.Error, match="line 23:"):
    snmjax.load(written(folder, SMALL.replace("a b </s>", "a z </s>")))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
  os.mkfifo(tmp_path / "pipe")
  threading.Thread(target=written, args=(tmp_path, FORMS["gzip"], "pipe")).start()
  got = snmjax.load(tmp_path / "pipe").score(SENTENCES)
  np.testing.assert_allclose(got, WANT, atol=1e-6)


@pytest.mark.skipif(not os.path.exists("/dev/fd"), reason="needs /dev/fd")
def test_a_piped_model_file_gets_advice():
  reading, writing = os.pipe()
  os.write(writing, archive.MAGIC + bytes(64))
  os.close(writing)
  with pytest.raises(snmjax.Error, match="save it to disk"):
    snmjax.load(f"/dev/fd/{reading}")
  os.close(reading)


def test_another_encoding_must_be_named(folder):
  path = written(folder, SMALL.encode("latin-1"))
  with pytest.raises(snmjax.Error, match=r"line 12: .*--encoding"):
    snmjax.load(path)
  got = snmjax.load(path, encoding="latin-1").score(SENTENCES)
  np.testing.assert_allclose(got, WANT, atol=1e-6)


def test_words_may_stay_bytes_as_in_kenlm(folder, capsys):
  path, lines = written(folder, SMALL.encode("latin-1")), "\n".join([*SENTENCES, ""])
  got = list(map(kenlm.Model(path).score, lines.encode("latin-1").splitlines()))
  np.testing.assert_allclose(got, WANT, atol=1e-6)
  out, text = folder / "bytes.snm", written(folder, lines.encode("latin-1"), "text")
  assert not main.main(
    ["export", f"--model={path}", "--encoding=bytes", f"--out={out}"]
  )
  np.testing.assert_allclose(snmjax.load(out).score(text), WANT, atol=1e-6)


@pytest.mark.parametrize("word", ["a\xa0b", "a\x0cb", "cafe\u0301", "\ufeffa"])
def test_a_word_that_text_cannot_hold_harms_no_other(folder, caplog, word):
  text = SMALL.replace("1=6", "1=7").replace("-0.6\t", f"-5\t{word}\t-1\n-0.6\t")
  model = snmjax.load(written(folder, text))
  assert word in model.vocabulary and "cannot occur in text" in caplog.text
  np.testing.assert_allclose(model.score(SENTENCES), WANT, atol=1e-6)


def test_a_missing_unknown_word_is_as_in_kenlm(folder, caplog):
  entries = {g: v for g, v in arpa.entries_of(SMALL).items() if "<unk>" not in g}
  model = snmjax.load(written(folder, arpa.text_of(entries, 3)))
  assert model.score("x")[0] == pytest.approx(-0.5 - 100 - 0.9)
  assert "lacks <unk>" in caplog.text


@pytest.mark.parametrize(
  ("old", "new", "message"),
  [
    ("2=5", "2=6", "line 21: the 2-grams end after 5, but line 3 promises 6"),
    ("1=6", "1=5", "line 14: the 1-grams end after 6"),
    ("ngram 2", "ngram 4", "line 3: expected 'ngram 2=COUNT'"),
    ("ngram 3=2\n", "", r"line 20: found \\3-grams: where the header calls for \\end"),
    ("\\2-grams", "\\3-grams", r"line 14: found \\3-grams:"),
    ("\\end\\\n", "", "line 24: the file is cut short"),
    ("\\end\\\n", "\\end\\\n" + SMALL, r"line 26: found \\data\\ after"),
    ("-0.45\tb </s>", "-0.45\tb", "line 17: .* is not a log10 probability, 2 words"),
    ("-0.45\tb </s>", "-0.45\tb a b", "line 17: .* is not a log10 probability"),
    ("-0.45", "-1,000.45", "line 17: .* is not a log10 probability"),
    ("-0.45", "nan", "line 17: .* is not a log10 probability"),
    ("-0.45", "-4e", "line 17: .* is not a log10 probability"),
    ("-0.35", "1e30", "line 16: .* is not a log10 probability"),
    ("-0.45", "0.45", "line 17: .* above 1.*--collapse_values"),
    ("\tb café", "\tb tea", "line 18: .* not among the 1-grams"),
    ("\tcafé\t", "\ta\t", "line 18: .* not among the 1-grams"),
    ("\\data\\", "data", "not an snmjax model, nor an ARPA file"),
  ],
)
def test_an_inconsistent_file_is_refused_at_its_line(folder, old, new, message):
  with pytest.raises(snmjax.Error, match=message):
    snmjax.load(written(folder, SMALL.replace(old, new)))


@pytest.mark.parametrize("data", [SMALL.encode()[:-1], FORMS["gzip"]])
def test_every_cut_is_refused(folder, data):
  for size in range(len(data)):
    with pytest.raises(snmjax.Error):
      snmjax.load(written(folder, data[:size]))


@pytest.mark.parametrize(
  ("head", "advice"),
  [
    (b"mmap lm http://kheafield.com/code format version 5\n\0\0", "KenLM binary"),
    (b"blmt 3 5 5 5\n\0", "compile-lm"),
    (b"iARPA\n\n" + SMALL.encode(), "compile-lm"),
    (b"qARPA 3 256 256 256\n\n" + SMALL.encode(), "compile-lm"),
    (b"SRILM_BINARY_NGRAM_002\n\0", "-write-lm"),
  ],
)
def test_other_toolkits_formats_get_advice(folder, head, advice):
  for data in (head, gzip.compress(head)):
    with pytest.raises(snmjax.Error, match=advice):
      snmjax.load(written(folder, data))


@hypothesis.settings(SETTINGS, max_examples=400)
@hypothesis.given(damage.damaged(SMALL.encode()))
def test_damage_gives_a_model_or_our_error(folder, data):
  try:
    model = snmjax.load(written(folder, data))
  except snmjax.Error:
    return
  assert np.isfinite(model.score(SENTENCES)).all()


def test_commands_take_an_arpa_file(tmp_path, capsys):
  path, out = written(tmp_path, FORMS["gzip"]), tmp_path / "model.snm"
  assert main.main(["info", f"--model={path}", "--json"]) == 0
  facts = json.loads(capsys.readouterr().out)
  assert (facts["format"], facts["order"], facts["vocabulary"]) == ("ARPA", 3, 5)
  assert main.main(["export", f"--model={path}", f"--out={out}"]) == 0
  np.testing.assert_allclose(snmjax.load(out).score(SENTENCES), WANT, atol=1e-6)


def test_a_compressed_model_file_is_not_taken_for_arpa(tmp_path):
  helpers.trained("kn5").save(tmp_path / "model.snm")
  path = written(tmp_path, gzip.compress((tmp_path / "model.snm").read_bytes()))
  with pytest.raises(snmjax.Error, match="uncompressed"):
    snmjax.load(path)
