"""`snmjax build_binary`, against KenLM's own files and the real kenlm module."""

import hashlib
import pathlib
import random

import pytest

import snmjax
from snmjax.cli import main
from tests import arpa_helpers, helpers

EXACT = ["", "-p 1.01 -v probing", "trie", "-a 255 -v trie", "-q 12 -b 10 -a 1 trie"]
# The SHA-256 of what KenLM 0.3.0's build_binary wrote for `steady_arpa`.
DIGESTS = {
  "probing": "d189a7c06c137cdb",
  "-p 1.2 -v probing": "4a12de8035e76b09",
  "trie": "0e1f2e8902b33f67",
  "-a 255 trie": "132d6e7b760c43d4",
  "-q 8 trie": "7519d02bf6c263a6",
  "-q 5 -b 3 -a 3 -v trie": "22f0fb709ce9a49b",
}


def steady_arpa():
  """Returns a 4-gram file that no library's version can change."""
  draw, entries = random.Random(0).random, {("<unk>",): (-5, 0), ("<s>",): (0, -0.5)}
  for _ in range(400):
    words = ["<s>", *(f"é{int(draw() ** -2) % 300}" * 3 for _ in range(6)), "</s>"]
    for stop in range(2, len(words) + 1):
      for start in range(max(stop - 4, 0), stop):
        values = -round(4 * draw(), 5), round(draw() - 0.9, 5) * (draw() < 0.8)
        entries.setdefault(tuple(words[start:stop]), values)
  return arpa_helpers.text_of(entries, 4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  arpa_helpers.written(tmp_path, arpa_helpers.SMALL, "small.arpa")


@pytest.fixture(scope="module")
def real():
  return pytest.importorskip("kenlm")


def built(flags, source="model.arpa"):
  assert main.main(["build_binary", *flags.split(), source, "model.bin"]) == 0
  return "model.bin"


@pytest.mark.parametrize("flags", DIGESTS)
def test_the_file_is_kenlms_to_the_byte(flags, tmp_path):
  arpa_helpers.written(tmp_path, steady_arpa())
  data = pathlib.Path(built(flags)).read_bytes()
  assert hashlib.sha256(data).hexdigest()[:16] == DIGESTS[flags]


@pytest.mark.parametrize("flags", EXACT)
@pytest.mark.parametrize(("order", "closed"), [(1, 1), (2, 1), (4, 1), (3, 0), (6, 0)])
def test_kenlm_scores_files_that_lack_suffixes_and_contexts(
  real, flags, order, closed, tmp_path
):
  entries = arpa_helpers.random_entries(order, order, closed)
  arpa_helpers.written(tmp_path, arpa_helpers.text_of(entries, order))
  entries = {g: (p, b * (len(g) < order)) for g, (p, b) in entries.items()}
  model, sentences = real.Model(built(flags)), arpa_helpers.random_sentences(0)
  want = [arpa_helpers.sentence_score(entries, order, line) for line in sentences]
  assert list(map(model.score, sentences)) == pytest.approx(want, abs=1e-4)


@pytest.mark.parametrize("config", ["kn5", "snm5"])
def test_kenlm_loads_what_snmjax_trains(real, config):
  (model := helpers.trained(config)).save("model.snm")
  got = list(map(real.Model(built("trie", "model.snm")).score, helpers.TEST))
  assert got == pytest.approx(model.score(helpers.TEST), abs=1e-4)


@pytest.mark.parametrize("kind", ["probing", "trie"])
def test_lenient_flags(real, kind, tmp_path, capsys):
  entries = {("a",): (0.5, -0.25), ("</s>",): (-1, 0), ("a", "a"): (-2, 0)}
  text = arpa_helpers.text_of(entries, 2).replace("2=1", "2=2")
  arpa_helpers.written(tmp_path, text.replace("-2\ta a", "-2\ta a\n-3\ta a"))
  model = real.Model(built(f"-u -7 -s -i -w mmap -S 1G -T . {kind}"))
  assert [p for p, _, _ in model.full_scores("a a x", bos=False)] == [0, -2, -7.25, -1]
  assert "repeats 1 n-grams" in capsys.readouterr().err


def test_sizes_are_told_without_an_output(capsys):
  assert main.main(["build_binary", "-q", "4", "small.arpa"]) == 0
  for line in capsys.readouterr().out.splitlines()[1:6]:
    size, flags = line.split(maxsplit=1)
    path = pathlib.Path(built(f"-v {flags}", "small.arpa"))
    assert path.stat().st_size == int(size)


@pytest.mark.parametrize(
  ("arguments", "change", "message"),
  [
    ("-q 8", None, "-q is only for a trie"),
    ("-a 8 probing", None, "-a is only for a trie"),
    ("-b 8 trie", None, "-b needs -q"),
    ("-q 26 trie", None, "-q cannot be 26"),
    ("-q 1 trie", None, "-b cannot be 1"),
    ("-p 1", None, "-p is 1"),
    ("-u 3", None, "-u is 3"),
    ("-r lower.arpa", None, "does not support -r"),
    ("-z", None, "-z"),
    ("tree", None, "no kind of binary called tree"),
    ("", ("-99\t<s>", "-99\tc"), "no 1-gram <s>"),
    ("", ("-0.4\ta b", "0.4\ta b"), "line 16: '0.4\\ta b\\t-0.35' has a probability"),
    ("", ("-0.4\ta b", "-0.4\ta z"), "not among the 1-grams"),
    ("", ("2=5", "2=1"), "the 2-grams end after 5"),
    ("", ("2=5", f"2={10**17}"), "By the counts in the header"),
    ("trie", ("\\end\\", ""), "cut short"),
  ],
)
def test_a_refusal_leaves_the_old_file(arguments, change, message, tmp_path, capsys):
  arpa_helpers.written(tmp_path, arpa_helpers.SMALL.replace(*change or ("", "")))
  (tmp_path / "model.bin").write_text("old")
  assert main.main(["build_binary", *arguments.split(), "model.arpa", "model.bin"]) == 1
  assert message in capsys.readouterr().err
  assert (tmp_path / "model.bin").read_text() == "old"


def test_a_small_budget_gives_the_same_file(tmp_path):
  arpa_helpers.written(tmp_path, steady_arpa())
  want = pathlib.Path(built("-q 8 trie")).read_bytes()
  with snmjax.Resources(memory="16M").opened() as run:
    held = run.empty(run.space.allowance, "u1")
    assert pathlib.Path(built("-q 8 trie")).read_bytes() == want
    del held
