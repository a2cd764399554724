"""Times snmjax's lmplz, build_binary and query beside KenLM's, in one run.

python -m experiments.kenlm_programs --train=train.txt --text=test.txt --kenlm=build/bin

Both `query` programs read the files that KenLM built. KenLM's also reads ours.
"""

import pathlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

from absl import app, flags

from experiments import benchmark
from experiments.benchmark import Case, Setup

KINDS = {"probing": "probing", "trie": "trie", "quantised": "-q 8 -b 8 -a 22 trie"}
_KINDS = flags.DEFINE_list("kinds", list(KINDS), "The kinds of binary.")
_OURS, _THEIRS = "snmjax", "KenLM"
_WARM_UP_LINES = 5000


def _program(whose: str, name: str) -> list[Any]:
  if whose == _OURS:
    return [*benchmark.SNMJAX, name]
  if path := shutil.which(name, path=flags.FLAGS.kenlm or None):
    return [path]
  raise app.UsageError(f"Cannot find {name}. Name KenLM's bin folder in --kenlm.")


def tables(setup: Setup) -> Iterator[list[Case]]:
  """Yields cases to compare, KenLM's first. Each may use the files of those before."""
  sentence, folder = setup.folder / "sentence.txt", setup.folder
  sentence.write_text("this is one short sentence\n")

  def lmplz(whose: str) -> list[Any]:
    limits = "-S", flags.FLAGS.kenlm_memory, "-T", folder
    files = "--text", setup.train, "--arpa", folder / f"{whose}.arpa"
    order = "-o", flags.FLAGS.kenlm_order, "--discount_fallback"
    return [*_program(whose, "lmplz"), *order, *limits, *files]

  def building(whose: str, kind: str, is_first: bool) -> Case:
    files = folder / f"{whose}.arpa", folder / f"{whose}.{kind}"
    build = [*_program(whose, "build_binary"), *KINDS[kind].split(), *files]
    name = f"{whose} {'lmplz + ' * is_first}build_binary {KINDS[kind]}"
    return Case(name, [lmplz(whose)] * is_first + [build], product=files[1])

  def query(whose: str, kind: str, level: str, maker: str = _THEIRS) -> Case:
    command = [*_program(whose, "query"), "-v", level, folder / f"{maker}.{kind}"]
    return Case(f"{whose} query -v {level} {maker}.{kind}", [command], setup.text)

  for number, kind in enumerate(_KINDS.value):
    yield [building(whose, kind, not number) for whose in (_THEIRS, _OURS)]
    pair = [query(whose, kind, "summary") for whose in (_THEIRS, _OURS)]
    yield [*pair, query(_THEIRS, kind, "summary", _OURS)]
    yield [c._replace(name=f"{c.name}, one sentence", stdin=sentence) for c in pair]
  yield [query(whose, _KINDS.value[0], "2") for whose in (_THEIRS, _OURS)]


def main(_: Sequence[str]) -> None:
  if not _KINDS.value or set(_KINDS.value) - KINDS.keys():
    raise app.UsageError(f"Choose --kinds from {', '.join(KINDS)}.")
  with tempfile.TemporaryDirectory(dir=flags.FLAGS.workdir) as folder:
    warm_up = benchmark.prepared(pathlib.Path(folder, "warm-up"), _WARM_UP_LINES)
    for cases in tables(warm_up):
      benchmark.measure(cases, 1)
    for cases in tables(benchmark.prepared(pathlib.Path(folder, "timed"))):
      results = benchmark.measure(cases, flags.FLAGS.repeats)
      print(f"{benchmark.markdown(results)}\n", flush=True)


if __name__ == "__main__":
  app.run(main)
