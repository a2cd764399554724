"""KenLM's binary files as models, and `snmjax query`."""

import contextlib
import functools
import gzip
import io
import os
import pathlib
import pickle
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import snmjax
from snmjax import kenlm
from snmjax.cli import main
from snmjax.tasks import export
from snmjax.text import sources
from tests import arpa_helpers, helpers, jax_helpers

COMPAT = pathlib.Path(__file__).parents[1] / "compat"
KINDS = ["probing", "-v probing", "trie", "-v -a 255 trie", "-q 7 -b 5 -a 3 trie"]
TEXT = [*helpers.TEST, *helpers.TRAIN[:20], "", "w1 unheard w0", "w1 w2 " * 400]
# What KenLM 0.3.0's query printed for `arpa_helpers.SMALL`.
QUERY_TEXT = b"a b\n\n<s> caf\xc3\xa9\vx\xff </s> a\r\n"
QUERY_OUTPUT = {
  "": (
    b"a=3 2 -0.3\tb=4 3 -0.2\t</s>=2 3 -0.1\tTotal: -0.6 OOV: 0\n"
    b"</s>=2 1 -1.4\tTotal: -1.4 OOV: 0\n"
    b"<s>=1 1 -99.5\tcaf\xc3\xa9=5 1 -1.3\tx\xff=0 1 -1.8000001\t</s>=2 1 -1.15\t"
    b"a=3 1 -0.6\t</s>=2 1 -1.2\tTotal: -105.55 OOV: 1\n"
    b"Perplexity including OOVs:\t56885333057.30699\n"
    b"Perplexity excluding OOVs:\t562341753959.4227\n"
    b"OOVs:\t1\n"
    b"Tokens:\t10\n"
  ),
  "-n -v word -v sentence": (
    b"a=3 1 -0.6\tb=4 2 -0.4\tTotal: -1 OOV: 0\n"
    b"Total: 0 OOV: 0\n"
    b"<s>=1 1 -99\tcaf\xc3\xa9=5 1 -1.3\tx\xff=0 1 -1.8000001\t</s>=2 1 -1.15\t"
    b"a=3 1 -0.6\tTotal: -103.850006 OOV: 1\n"
  ),
  "-v word -v 0 -b -l lazy": (
    b"Perplexity including OOVs:\t56885333057.30699\n"
    b"Perplexity excluding OOVs:\t562341753959.4227\n"
    b"OOVs:\t1\n"
    b"Tokens:\t10\n"
  ),
}


@pytest.fixture(scope="module")
def real():
  return pytest.importorskip("kenlm")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
  """Returns the path of the kn5 model as a kind of binary."""
  folder = tmp_path_factory.mktemp("binaries")
  snmjax.write_arpa(helpers.trained("kn5"), folder / "model.arpa")

  @functools.cache
  def path_of(flags):
    return build(flags, folder / "model.arpa", folder / f"{flags.replace(' ', '')}.bin")

  return path_of


def build(flags, source, out):
  assert main.main(["build_binary", *flags.split(), str(source), str(out)]) == 0
  return str(out)


def steps(module, path, line):
  """Returns each word's score, and which states along the line are equal."""
  model, states, scores = module.Model(path), [module.State()], []
  model.BeginSentenceWrite(states[0])
  for word in line.split():
    states.append(module.State())
    scores.append(np.float32(model.BaseScore(states[-2], word, states[-1])))
  return scores, [states.index(state) for state in states]


@pytest.mark.parametrize("flags", KINDS)
def test_every_score_is_the_real_modules(real, built, flags):
  ours, theirs = kenlm.Model(built(flags)), real.Model(built(flags))
  for marks in (True, False):
    got, want = ([m.score(s, marks, marks) for s in TEXT] for m in (ours, theirs))
    assert got == want
  for line in TEXT:
    got = [(np.float32(score), *rest) for score, *rest in ours.full_scores(line)]
    assert got == list(theirs.full_scores(line))
  line = " ".join(helpers.TEST)
  assert steps(kenlm, built(flags), line) == steps(real, built(flags), line)
  words = ["w1", "unheard", "<unk>", "<s>", "</s>", "w1\xa0"]
  assert [word in ours for word in words] == [word in theirs for word in words]
  want = [sum(score for score, _, _ in theirs.full_scores(line)) for line in TEXT]
  assert snmjax.load(built(flags)).score(TEXT) == pytest.approx(want, abs=1e-9)


@pytest.mark.parametrize("flags", KINDS[:4])
@pytest.mark.parametrize(("order", "closed"), [(2, True), (3, False), (8, False)])
def test_odd_files_score_by_the_definition(flags, order, closed, tmp_path):
  entries = arpa_helpers.random_entries(order, order, closed)
  arpa = arpa_helpers.written(tmp_path, arpa_helpers.text_of(entries, order))
  model = snmjax.load(build(flags, arpa, tmp_path / "model.bin"))
  sentences = arpa_helpers.random_sentences(1, 200)
  want = [arpa_helpers.sentence_score(entries, order, line) for line in sentences]
  assert model.score(sentences) == pytest.approx(want, abs=1e-4)
  if flags == "trie":
    assert export.as_backoff(model).score(sentences) == pytest.approx(want, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_trie_may_lack_the_flags_of_added_contexts(real, seed, tmp_path):
  """KenLM's build_binary leaves some out. Here, all those of the 2-grams go."""
  entries = arpa_helpers.random_entries(seed, 4, closed=True)
  arpa = arpa_helpers.written(tmp_path, arpa_helpers.text_of(entries, 4))
  file = snmjax.load(build("trie", arpa, tmp_path / "whole.bin")).scorer.file
  table, bit_B = file.plan.packed[0], np.unpackbits(file.byte_B, bitorder="little")
  bit_NxW = bit_B[8 * table.start :][: table.entries * table.width]
  weight_Nx32 = bit_NxW.reshape(-1, table.width)[:, table.word_bits + 31 :][:, :32]
  weight_Nx32[~weight_Nx32.any(axis=1), -1] = 1
  np.packbits(bit_B, bitorder="little").tofile(path := str(tmp_path / "model.bin"))
  ours, theirs = kenlm.Model(path), real.Model(path)
  for line in arpa_helpers.random_sentences(seed, 300):
    got = [(np.float32(score), *rest) for score, *rest in ours.full_scores(line)]
    assert got == list(theirs.full_scores(line))


@pytest.mark.parametrize("flags", ["probing", "trie"])
def test_it_evaluates_and_predicts_as_its_source(built, flags):
  model, source = snmjax.load(built(flags)), helpers.trained("kn5")
  got, want = (m.evaluate(helpers.TEST) for m in (model, source))
  assert got.perplexity == pytest.approx(want.perplexity, rel=1e-6)
  for context in ("", "w1", "unheard w0", helpers.TRAIN[1]):
    got, want = (
      dict(zip(m.vocabulary, m.next_probs(context), strict=True))
      for m in (model, source)
    )
    assert got == pytest.approx(want, rel=1e-5)
  assert len(pickled := pickle.dumps(model)) < 1000
  assert model.sample(count=3) == pickle.loads(pickled).sample(count=3)
  assert model.info()["kind"].endswith(flags)


@pytest.mark.parametrize("flags", ["trie", "-q 7 -b 5 -a 3 trie"])
@pytest.mark.parametrize("flag", ["arpa", "out"])
def test_a_trie_with_its_words_converts(built, flags, flag, tmp_path):
  out = str(tmp_path / "converted")
  assert main.main(["export", f"--model={built(flags)}", f"--{flag}={out}"]) == 0
  want = snmjax.load(built(flags)).score(TEXT)
  assert snmjax.load(out).score(TEXT) == pytest.approx(want, rel=1e-6)


def test_a_trie_with_its_words_goes_to_jax(built):
  jax_helpers.assert_agrees(snmjax.load(built("trie")), TEXT)
  with pytest.raises(snmjax.Error, match="holds only hashes"):
    snmjax.load(built("probing")).to_jax()


@pytest.mark.parametrize("flags", ["probing", "-v -a 255 trie"])
def test_it_mixes_with_or_without_its_words(built, flags, tmp_path):
  other = snmjax.train([*helpers.TEST, "fresh words"], config="kn5")
  want = snmjax.mix([helpers.trained("kn5"), other], helpers.VALID)
  snmjax.mix([built(flags), other], helpers.VALID).save(tmp_path / "mixed.snm")
  lines = [*TEXT, "fresh words w1"]
  got = snmjax.load(tmp_path / "mixed.snm").score(lines)
  assert got == pytest.approx(want.score(lines), rel=1e-5)
  assert kenlm.Model(tmp_path / "mixed.snm").score(lines[-1]) == pytest.approx(got[-1])


@pytest.mark.parametrize(
  ("flags", "command", "message"),
  [
    ("probing", "export --arpa=-", "holds only hashes of its n-grams"),
    ("-v -a 255 trie", "export --arpa=-", "lists no words"),
    ("-v probing", "next", "cannot name a word"),
    ("-v probing", "sample", "cannot name a word"),
    ("trie", "prune --keep=0.5 --out=OUT", "snmjax export --out"),
  ],
)
def test_what_cannot_be_done_says_why(built, flags, command, message, capsys, tmp_path):
  arguments = command.replace("OUT", str(tmp_path / "out.snm")).split()
  assert main.main([*arguments, f"--model={built(flags)}"]) == 1
  assert message in capsys.readouterr().err


@pytest.mark.parametrize("flags", KINDS)
def test_other_data_may_follow(built, flags, tmp_path):
  data = pathlib.Path(built(flags)).read_bytes() + b"TRIE\0\1 more\n\0" * 9
  got = snmjax.load(arpa_helpers.written(tmp_path, data)).score(TEXT)
  assert got.tolist() == snmjax.load(built(flags)).score(TEXT).tolist()


@pytest.mark.parametrize("flags", KINDS)
def test_a_cut_file_is_refused(built, flags, tmp_path):
  data = pathlib.Path(built(flags)).read_bytes()
  for size in (40, 90, 110, 160, len(data) // 2, len(data) - 1):
    with pytest.raises(kenlm.LoadError, match=f"{size}.bin is cut short"):
      kenlm.Model(arpa_helpers.written(tmp_path, data[:size], f"{size}.bin"))


@pytest.mark.parametrize(
  ("change", "message"),
  [
    (lambda data: data.replace(b"version 5", b"version 4"), "version 4"),
    (lambda data: data.replace(b"format version 5", b"incomplete\n"), "did not finish"),
    (lambda data: data.replace(b"\0w1\0", b"\0v1\0"), "does not match its index"),
    (lambda data: data[:88] + b"\1" + data[89:], "its order is 1"),
    (lambda data: data[:96] + b"\6" + data[97:], "its kind, 6"),
    (lambda data: data[:-2000] + bytes(2000), "damaged"),
    (gzip.compress, "compressed or piped"),
  ],
)
def test_a_wrong_file_is_named(built, change, message, tmp_path):
  data = change(pathlib.Path(built("trie")).read_bytes())
  with pytest.raises(snmjax.Error, match=message):
    snmjax.load(arpa_helpers.written(tmp_path, data))


@pytest.mark.parametrize("flags", KINDS)
def test_damage_gives_our_error_or_scores_and_never_a_crash(built, flags, tmp_path):
  whole_B, rng, opened = (
    np.fromfile(built(flags), np.uint8),
    np.random.default_rng(0),
    0,
  )
  for trial in range(60):
    byte_B, at = whole_B.copy(), rng.integers(88, [200, len(whole_B)][trial % 3 > 0])
    hurt_M = byte_B[at : at + rng.choice([1, 8, 2000])]
    hurt_M[:] = rng.integers(256, size=len(hurt_M)) if trial % 2 else 255
    with contextlib.suppress(snmjax.Error):
      model = snmjax.load(arpa_helpers.written(tmp_path, byte_B.tobytes(), f"{trial}"))
      kenlm.Model(model).score(" ".join(helpers.TRAIN))
      assert not np.isnan(model.score(helpers.TRAIN)).any()
      opened += 1
      if trial % 4 == 0:
        export.as_backoff(model)
  assert 0 < opened < 60


def query(arguments, text, tmp_path, monkeypatch):
  piped = sources.Verbatim(arpa_helpers.written(tmp_path, text, "piped"))
  with monkeypatch.context() as patch:
    patch.setattr(sources, "Verbatim", lambda _: piped)
    patch.setattr(sys, "stdout", io.TextIOWrapper(out := io.BytesIO()))
    assert main.main(["query", *map(str, arguments)]) == 0
    return out.getvalue()


@pytest.mark.parametrize("flags", QUERY_OUTPUT)
def test_query_prints_what_kenlms_does(flags, tmp_path, monkeypatch):
  arpa = arpa_helpers.written(tmp_path, arpa_helpers.SMALL)
  for path in (arpa, build("-v", arpa, tmp_path / "model.bin")):
    got = query([*flags.split(), path], QUERY_TEXT, tmp_path, monkeypatch)
    assert got == QUERY_OUTPUT[flags]


def test_query_prints_the_shortest_digits(tmp_path, monkeypatch):
  rng = np.random.default_rng(0)
  odd = [130.015625, 130.046875, 100, 1e-6, 1e-7, 2.5e-9, *2.0 ** np.arange(-30, 20)]
  value_N = -np.float32([*odd, *10 ** rng.uniform(-8, 4, 3000)])
  entries = {(f"w{n}",): (float(value), 0) for n, value in enumerate(value_N)}
  arpa = arpa_helpers.written(tmp_path, arpa_helpers.text_of(entries, 1))
  text = " ".join(word for (word,) in entries)
  fields = query(["-nv", "word", arpa], text, tmp_path, monkeypatch).split()
  assert [field.decode() for field in fields[2::3]] == [
    np.format_float_positional(value, trim="-")
    if value <= np.float32(-1e-6)
    else np.format_float_scientific(value, trim="-", exp_digits=1)
    for value in value_N
  ]


@pytest.mark.parametrize("config", ["kn5", "gated"])
def test_query_takes_any_model(config, tmp_path, monkeypatch):
  (model := helpers.trained(config)).save(path := tmp_path / "model.snm")
  marked = [f"<s> {line} </s>" for line in TEXT]
  bare = [kenlm.Model(model).score(line, False, False) for line in helpers.TEST]
  for flags, lines, want in (
    ([], TEXT, model.score(TEXT)),
    (["-n"], marked, model.score(TEXT)),
    (["-n"], helpers.TEST, bare),
  ):
    out = query([*flags, path], "\n".join(lines), tmp_path, monkeypatch)
    totals = [float(part.split()[0]) for part in out.split(b"Total: ")[1:]]
    assert totals == pytest.approx(want, rel=1e-4)


def test_compat_runs_a_recipe_written_for_kenlm(tmp_path):
  scripts = tomllib.loads((COMPAT / "pyproject.toml").read_text())["project"]["scripts"]
  python = shlex.quote(sys.executable)
  commands = [
    f"{name}() {{ {python} -c 'import {module}; {module}.{function}()' \"$@\"; }}"
    for name, (module, function) in ((n, at.split(":")) for n, at in scripts.items())
  ]
  commands += [
    "lmplz -o 5 --discount_fallback < train.txt | build_binary trie /dev/stdin m.bin",
    "echo w1 w2 | query -v sentence m.bin",
    f'{python} -c \'import kenlm; print(kenlm.Model("m.bin").score("w1 w2"))\'',
    f"{python} -c 'import kenlm; print(kenlm.State.__module__)'",
  ]
  (tmp_path / "train.txt").write_text("\n".join(helpers.TRAIN))
  folders = COMPAT, pathlib.Path(snmjax.__file__).parents[1]
  variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
  shell = ["sh", "-ec", "\n".join(commands)]
  out = subprocess.check_output(shell, cwd=tmp_path, env=variables, text=True)
  _, total, _, _, score, module = out.split()
  assert np.float32(total) == float(score)
  assert float(score) == pytest.approx(helpers.trained("kn5").score("w1 w2")[0], 0.01)
  assert module.startswith("snmjax.")
