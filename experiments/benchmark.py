"""Times whole snmjax commands beside KenLM's, on the same text in one run.

python experiments/benchmark.py --train=train.txt --heldout=valid.txt --text=test.txt \\
  --configs="kn5,snm5,kn5 --config.order=3" --kenlm=kenlm/build/bin --json=results.json

To time something else, write a function like `training` and list it in SUITES.
"""

import dataclasses
import json
import os
import pathlib
import platform
import re
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from absl import app, flags

_TRAIN = flags.DEFINE_string("train", None, "Plain UTF-8 text.", required=True)
_HELDOUT = flags.DEFINE_string("heldout", None, "Held-out text.")
_TEXT = flags.DEFINE_string("text", None, "The text to evaluate.", required=True)
_CONFIGS = flags.DEFINE_list(
  "configs", ["kn5", "snm5"], "Named configs, each followed by any flags of `train`."
)
_SUITES = flags.DEFINE_list(
  "suites",
  ["train", "eval", "sentence"],
  "Any of these, quantized, to_arpa and from_arpa.",
)
_KENLM = flags.DEFINE_string(
  "kenlm", "", "The folder of lmplz, build_binary and query, if not on the PATH."
)
_ORDER = flags.DEFINE_integer("kenlm_order", 5, "KenLM's order.", lower_bound=2)
_MEMORY = flags.DEFINE_string("kenlm_memory", "2G", "lmplz's sorting memory.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Runs of each case.", lower_bound=1)
_WORKDIR = flags.DEFINE_string("workdir", None, "Where the temporary folder goes.")
_JSON = flags.DEFINE_string("json", None, "A file for the results, with every run's.")

SNMJAX = [sys.executable, "-m", "snmjax"]
_WARM_UP_LINES = 5000
_TRIE_FLAGS = "-q", "8", "-b", "8", "-a", "22", "trie"
_UNKNOWN = re.compile(rb"(?<!\S)<unk>(?!\S)")
_PERPLEXITY = re.compile(r'(?:Perplexity including OOVs|"perplexity"):\s+([^\s,]+)')


class Setup(NamedTuple):
  """The texts of one run, and the folder that holds them and the models."""

  folder: pathlib.Path
  train: pathlib.Path
  heldout: pathlib.Path | None
  text: pathlib.Path

  @property
  def arpa(self) -> pathlib.Path:
    return self.folder / "kenlm.arpa"

  @property
  def binary(self) -> pathlib.Path:
    return self.folder / "kenlm.bin"

  @property
  def trie(self) -> pathlib.Path:
    return self.folder / "kenlm.trie"

  @property
  def quantized(self) -> pathlib.Path:
    return self.folder / "quantized.snm"

  def model(self, config: str) -> pathlib.Path:
    return self.folder / f"{_CONFIGS.value.index(config)}.snm"


class Case(NamedTuple):
  """Commands that are timed together. Each reads `stdin`; they leave `product`."""

  name: str
  commands: list[list[Any]]
  stdin: pathlib.Path | None = None
  product: pathlib.Path | None = None


@dataclasses.dataclass
class Result:
  """Every run of one case."""

  name: str
  wall_seconds: list[float] = dataclasses.field(default_factory=list)
  cpu_seconds: list[float] = dataclasses.field(default_factory=list)
  peak_bytes: int = 0
  file_bytes: int | None = None
  perplexity: float | None = None


def _kenlm(program: str) -> str:
  path = shutil.which(program, path=_KENLM.value or None)
  if path is None:
    raise app.UsageError(f"Cannot find {program}. Name KenLM's bin folder in --kenlm.")
  return path


def _lmplz(setup: Setup) -> list[Any]:
  lmplz = [_kenlm("lmplz"), "-o", _ORDER.value, "-S", _MEMORY.value, "-T", setup.folder]
  return [*lmplz, "--discount_fallback", "--text", setup.train, "--arpa", setup.arpa]


def _build_binary(setup: Setup) -> list[Any]:
  return [_kenlm("build_binary"), setup.arpa, setup.binary]


def _train(setup: Setup, config: str) -> list[Any]:
  name, *extra = shlex.split(config)
  command = [*SNMJAX, "train", f"--config={name}", f"--train={setup.train}"]
  command += (
    [f"--heldout={setup.heldout}"]
    if setup.heldout and "--heldout=" not in config
    else []
  )
  return [*command, *extra, f"--out={setup.model(config)}"]


def training(setup: Setup) -> Iterator[Case]:
  commands = [_lmplz(setup), _build_binary(setup)]
  yield Case("lmplz + build_binary", commands, product=setup.binary)
  for config in _CONFIGS.value:
    yield Case(config, [_train(setup, config)], product=setup.model(config))


def _query(setup: Setup, model: pathlib.Path) -> Case:
  return Case("query", [[_kenlm("query"), "-v", "summary", model]], setup.text)


def _eval(setup: Setup, name: str, model: pathlib.Path) -> Case:
  return Case(
    name, [[*SNMJAX, "eval", f"--model={model}", f"--text={setup.text}", "--json"]]
  )


def evaluation(setup: Setup) -> Iterator[Case]:
  yield _query(setup, setup.binary)
  for config in _CONFIGS.value:
    yield _eval(setup, config, setup.model(config))


def quantizing(setup: Setup) -> Iterator[Case]:
  trie = [_kenlm("build_binary"), *_TRIE_FLAGS, setup.arpa, setup.trie]
  yield Case(f"build_binary {shlex.join(_TRIE_FLAGS)}", [trie], product=setup.trie)
  config, out = _CONFIGS.value[0], setup.quantized
  prune = [*SNMJAX, "prune", f"--model={setup.model(config)}", "--quantize_bits=8"]
  yield Case(f"{config}, 8 bits", [[*prune, f"--out={out}"]], product=out)


def quantized_evaluation(setup: Setup) -> Iterator[Case]:
  yield _query(setup, setup.trie)
  yield _eval(setup, f"{_CONFIGS.value[0]}, 8 bits", setup.quantized)


def one_sentence(setup: Setup) -> Iterator[Case]:
  yield Case("starting JAX", [[sys.executable, "-c", "import jax; jax.devices()"]])
  sentence = setup.folder / "sentence.txt"
  sentence.write_text("this is one short sentence\n")
  for config in _CONFIGS.value:
    yield Case(config, [[*SNMJAX, "score", f"--model={setup.model(config)}"]], sentence)


def to_arpa(setup: Setup) -> Iterator[Case]:
  yield Case("lmplz", [_lmplz(setup)], product=setup.arpa)
  config, ours = _CONFIGS.value[0], setup.folder / "snmjax.arpa"
  export = [*SNMJAX, "export", f"--model={setup.model(config)}", f"--arpa={ours}"]
  yield Case(f"{config}: train + export", [_train(setup, config), export], product=ours)


def from_arpa(setup: Setup) -> Iterator[Case]:
  yield Case("build_binary", [_build_binary(setup)], product=setup.binary)
  ours = setup.folder / "from-arpa.snm"
  convert = [*SNMJAX, "export", f"--model={setup.arpa}", f"--out={ours}"]
  yield Case("export --model=ARPA --out", [convert], product=ours)


# These run in order, so one may use an earlier one's files. A suite's first case is the
# baseline of its ratios.
SUITES: dict[str, Callable[[Setup], Iterator[Case]]] = {
  "train": training,
  "eval": evaluation,
  "sentence": one_sentence,
  "quantize": quantizing,
  "quantized": quantized_evaluation,
  "to_arpa": to_arpa,
  "from_arpa": from_arpa,
}


def prepared(folder: pathlib.Path, most_lines: int = sys.maxsize) -> Setup:
  """Copies the texts into a new folder, in a form that both toolkits read alike.

  lmplz refuses a literal <unk>, and takes a blank line for a sentence.
  """
  folder.mkdir()

  def copy(path: str, name: str) -> pathlib.Path:
    with open(path, "rb") as source, open(folder / name, "wb") as target:
      for _, line in zip(range(most_lines), filter(bytes.strip, source), strict=False):
        line = _UNKNOWN.sub(b"<rare>", line) if b"<unk>" in line else line
        target.write(line.rstrip() + b"\n")
    return folder / name

  heldout = copy(_HELDOUT.value, "heldout.txt") if _HELDOUT.value else None
  return Setup(
    folder, copy(_TRAIN.value, "train.txt"), heldout, copy(_TEXT.value, "text.txt")
  )


def run_once(case: Case, result: Result) -> None:
  """Runs a case, and adds what it cost to `result`."""
  wall = cpu = 0.0
  for command in ([str(word) for word in command] for command in case.commands):
    with open(case.stdin or os.devnull) as stdin, tempfile.TemporaryFile() as log:
      started = time.perf_counter()
      process = subprocess.Popen(command, stdin=stdin, stdout=log, stderr=log)
      # A child's peak includes its parent's, which is why this file imports no snmjax.
      _, status, usage = os.wait4(process.pid, 0)
      wall += time.perf_counter() - started
      process.returncode = os.waitstatus_to_exitcode(status)
      log.seek(max(log.seek(0, os.SEEK_END) - 2000, 0))
      output = log.read().decode(errors="replace")
    if process.returncode:
      raise SystemExit(f"{shlex.join(command)} failed:\n{output}")
    cpu += usage.ru_utime + usage.ru_stime
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    result.peak_bytes = max(result.peak_bytes, peak_bytes)
    if found := _PERPLEXITY.search(output):
      result.perplexity = float(found[1])
  result.wall_seconds.append(wall)
  result.cpu_seconds.append(cpu)
  result.file_bytes = case.product.stat().st_size if case.product else None


def measure(cases: Sequence[Case], repeats: int) -> list[Result]:
  """Takes the cases in turn, so that a slow spell of the machine falls on them all."""
  results = [Result(case.name) for case in cases]
  for _ in range(repeats):
    for case, result in zip(cases, results, strict=True):
      print(f"Running {case.name}.", file=sys.stderr)
      run_once(case, result)
  return results


def markdown(results: Sequence[Result]) -> str:
  """Returns a table of median times, with ratios to the first result."""
  base, rows = results[0], []
  for result in results:
    wall, walls = statistics.median(result.wall_seconds), result.wall_seconds
    row = {
      "command": f"`{result.name}`",
      "wall s (range)": f"{wall:.2f} ({min(walls):.2f} to {max(walls):.2f})",
      "speed": f"{statistics.median(base.wall_seconds) / wall:.2f}x",
      "CPU s": f"{(cpu := statistics.median(result.cpu_seconds)):.2f}",
      "speed per CPU s": f"{statistics.median(base.cpu_seconds) / max(cpu, 1e-3):.2f}x",
      "peak MB": _megabytes(result.peak_bytes, base.peak_bytes),
    }
    if result.file_bytes:
      row["file MB"] = _megabytes(result.file_bytes, base.file_bytes)
    if result.perplexity:
      row["perplexity"] = f"{result.perplexity:.2f}"
    rows.append(row)
  columns = list(dict.fromkeys(key for row in rows for key in row))
  cells = [[row.get(column, "") for column in columns] for row in rows]
  lines = [columns, ["---"] * len(columns), *cells]
  return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _megabytes(size: int, base: int | None) -> str:
  return f"{size / 1e6:,.1f}" + (f" ({size / base:.2f}x)" if base else "")


def main(arguments: Sequence[str]) -> None:
  if arguments[1:]:
    raise app.UsageError(f"{arguments[1]} needs a flag. Put --configs in quotes.")
  for path in filter(None, (_TRAIN.value, _HELDOUT.value, _TEXT.value)):
    if not os.path.isfile(path):
      raise app.UsageError(f"{path}: no such file. Check the path.")
  if unknown := set(_SUITES.value) - SUITES.keys():
    raise app.UsageError(f"There is no suite {unknown.pop()}. Use {', '.join(SUITES)}.")
  needed = "train", *_SUITES.value, *["quantize"] * ("quantized" in _SUITES.value)
  suites = {name: suite for name, suite in SUITES.items() if name in needed}
  machine = f"{platform.platform()}, {os.cpu_count()} cores"
  print(f"Median of {_REPEATS.value} runs on {machine}.")
  report = {}
  with tempfile.TemporaryDirectory(dir=_WORKDIR.value) as folder:
    # A first run compiles snmjax's kernels, which later runs load from disk.
    warm_up = prepared(pathlib.Path(folder, "warm-up"), _WARM_UP_LINES)
    for suite in suites.values():
      measure(list(suite(warm_up)), 1)
    setup = prepared(pathlib.Path(folder, "timed"))
    for title, suite in suites.items():
      results = measure(list(suite(setup)), _REPEATS.value)
      print(f"\n## {title}\n\n{markdown(results)}", flush=True)
      report[title] = list(map(dataclasses.asdict, results))
  if _JSON.value:
    facts = {"command": shlex.join(sys.argv), "machine": machine, "suites": report}
    pathlib.Path(_JSON.value).write_text(json.dumps(facts, indent=2) + "\n")


if __name__ == "__main__":
  app.run(main)
