"""Times snmjax.functional: scoring beside KenLM's query, and a decoder's step.

python experiments/in_jax.py --train=train.txt --heldout=valid.txt --text=test.txt \\
  --kenlm=kenlm/build/bin --workdir=models

Models are trained into --workdir, unless they are there already.
"""

import functools
import os
import pathlib
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from absl import app, flags

import snmjax
from snmjax import functional

_TRAIN = flags.DEFINE_string("train", None, "Plain UTF-8 text.", required=True)
_HELDOUT = flags.DEFINE_string("heldout", None, "Held-out text.")
_TEXT = flags.DEFINE_string("text", None, "The text to score.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "Holds the models.", required=True)
_CONFIGS = flags.DEFINE_list("configs", ["kn5", "gated_fast"], "Named configs.")
_SUITES = flags.DEFINE_list("suites", ["query", "score", "decode"], "Any of these.")
_KENLM = flags.DEFINE_string("kenlm", "", "The folder of KenLM's programs.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Runs of each case.", lower_bound=1)
_ROWS = flags.DEFINE_integer("rows", 16, "Rows in a batch.", lower_bound=1)
_LENGTH = flags.DEFINE_integer("length", 4096, "Tokens in a row.", lower_bound=1)

STATES, TOKENS, STEPS = 32, 1024, 200


def _cpu() -> float:
  return time.process_time() + os.times().children_user + os.times().children_system


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float, float]:
  """Returns the result, and the median wall and CPU seconds, over all threads."""
  walls, cpus = [], []
  for _ in range(repeats):
    wall, cpu = time.perf_counter(), _cpu()
    result = jax.block_until_ready(work())
    walls.append(time.perf_counter() - wall)
    cpus.append(_cpu() - cpu)
  return result, statistics.median(walls), statistics.median(cpus)


def _model(config: str, tokens: int | None = None) -> snmjax.Model:
  path = pathlib.Path(_WORKDIR.value, f"{config}_{tokens or 'all'}.snm")
  if not path.exists():
    overrides = {"text.max_vocab": tokens and tokens - 2}
    snmjax.train(_TRAIN.value, _HELDOUT.value, config, overrides).save(path)
  return snmjax.load(path)


def _kenlm(program: str, *arguments: Any, text: str | None = None) -> str:
  if (path := shutil.which(program, path=_KENLM.value or None)) is None:
    raise app.UsageError(f"Cannot find {program}. Name KenLM's bin folder in --kenlm.")
  with open(text or os.devnull) as source:
    return subprocess.check_output([path, *arguments], stdin=source, text=True)


def _compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
  return timed(lambda: jax.jit(function).lower(*arguments).compile())[:2]


def query() -> Iterator[dict[str, Any]]:
  arpa, binary = (pathlib.Path(_WORKDIR.value, f"kenlm.{s}") for s in ("arpa", "bin"))
  if not binary.exists():
    _kenlm("lmplz", "-o", "5", "-S", "2G", "--arpa", arpa, text=_TRAIN.value)
    _kenlm("build_binary", arpa, binary)
  run = functools.partial(_kenlm, "query", "-v", "summary", binary, text=_TEXT.value)
  printed, wall, cpu = timed(run, _REPEATS.value)
  facts = dict(line.split(":\t") for line in printed.splitlines() if ":\t" in line)
  yield {
    "model": "KenLM's `query`",
    "wall ns an event": f"{1e9 * wall / int(facts['Tokens']):.0f}",
    "CPU ns an event": f"{1e9 * cpu / int(facts['Tokens']):.0f}",
    "perplexity": f"{float(facts['Perplexity including OOVs']):.2f}",
  }


def _score(config: str) -> dict[str, Any]:
  model, rows = _model(config), _ROWS.value
  lm, converting, _ = timed(model.to_jax)
  # KenLM scores a blank line as an empty sentence, and so does this.
  tokens_BxT, _, reading = timed(
    lambda: model.encode(pathlib.Path(_TEXT.value), _LENGTH.value, pack=True)
  )
  events = np.count_nonzero(tokens_BxT >= 0)
  padding = (0, -len(tokens_BxT) % rows), (0, 0)
  batches = np.pad(tokens_BxT, padding, constant_values=-1).reshape(
    -1, rows, _LENGTH.value
  )
  step, compiling = _compiled(functional.log_probs, lm, batches[0])
  parts, wall, cpu = timed(
    lambda: [step(lm, batch).block_until_ready() for batch in batches], _REPEATS.value
  )
  return {
    "model": f"`{config}`",
    "wall ns an event": f"{1e9 * wall / events:.0f}",
    "CPU ns an event": f"{1e9 * cpu / events:.0f}",
    "`encode`, CPU ns": f"{1e9 * reading / events:.0f}",
    "perplexity": f"{np.exp(-np.sum(parts, dtype=float) / events):.2f}",
    "`to_jax`, s": f"{converting:.1f}",
    "compiling, s": f"{compiling:.1f}",
    "MB": round(lm.nbytes / 1e6),
  }


def _decode(config: str) -> dict[str, Any]:
  model = _model(config, TOKENS)
  lm, text = (
    model.to_jax(),
    model.encode(pathlib.Path(_TEXT.value), _LENGTH.value, True),
  )
  token_SxB = list(np.resize(text[text >= 0], (STATES, STEPS)).T)
  start = functional.init_state(lm, STATES)

  def both(lm: Any, state: Any, token_B: Any) -> Any:
    return functional.next_log_probs(lm, state), functional.advance(lm, state, token_B)

  step, compiling = _compiled(both, lm, start, token_SxB[0])

  def walk() -> None:
    state = start
    for token_B in token_SxB:
      _, state = jax.block_until_ready(step(lm, state, token_B))

  _, wall, cpu = timed(walk, _REPEATS.value)
  return {
    "model": f"`{config}`",
    "states": STATES,
    "tokens": lm.vocab_size,
    "wall ms a step": f"{1e3 * wall / STEPS:.2f}",
    "CPU ms a step": f"{1e3 * cpu / STEPS:.2f}",
    "compiling, s": f"{compiling:.1f}",
  }


SUITES: dict[str, Callable[[], Iterator[dict[str, Any]]]] = {
  "query": query,
  "score": lambda: map(_score, _CONFIGS.value),
  "decode": lambda: map(_decode, _CONFIGS.value),
}


def main(_: Sequence[str]) -> None:
  if unknown := set(_SUITES.value) - set(SUITES):
    raise app.UsageError(f"No suite is named {min(unknown)}. Use {', '.join(SUITES)}.")
  jax.config.update("jax_enable_compilation_cache", False)
  pathlib.Path(_WORKDIR.value).mkdir(parents=True, exist_ok=True)
  for suite in _SUITES.value:
    rows = list(SUITES[suite]())
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
      print("|", " | ".join(map(str, cells)), "|")
    print()


if __name__ == "__main__":
  app.run(main)
