"""Runs an experiment, and prints its report. Finished cells are not run again.

snmjax experiment --config=compare --workdir=runs/compare
snmjax experiment --config=pruning --config.scale=tiny --sweep=seed=0,1 --workdir=runs/a
snmjax experiment --config=pruning --help    # Its data, cost, result and keys.
"""

import pathlib
import re
from collections.abc import Mapping
from typing import Any

from absl import flags

from snmjax import config, experiments
from snmjax.cli import options
from snmjax.errors import Error
from snmjax.experiments import design


def define(values: flags.FlagValues) -> None:
  named = ", ".join(design.names())
  options.config(values, f"A Python file, or one of: {named}. Required.", None)
  options.required(values, "workdir", "The folder for the report and finished cells.")
  options.string(
    values, "cache", "A folder of models and scores that several experiments share."
  )
  flags.DEFINE_multi_string(
    "sweep",
    [],
    "KEY=A,B,... runs the experiment for each value; put a tuple in parentheses. "
    "Repeat it for every combination.",
    flag_values=values,
  )


def describe(name: str) -> str:
  """Returns the --help of one experiment."""
  experiment = design.resolve(name, {})
  return (
    f"{design.heading(name)}\n\n"
    f"Keys:{_listed(config.flat(experiment.config))}\n  --config.model.KEY=VALUE\n\n"
    f"--config.scale=paper sets:{_listed(experiment.design.scales['paper'])}"
  )


def _listed(keys: Mapping[str, Any]) -> str:
  return "".join(f"\n  --config.{key}={value!r}" for key, value in keys.items())


def _sweep(settings: list[str]) -> dict[str, list[str]]:
  sweep = {}
  for setting in settings:
    key, _, listed = setting.removeprefix("config.").partition("=")
    values, depth = [""], 0
    for piece in re.split(r"([][(),])", listed):
      depth += (piece in ("(", "[")) - (piece in (")", "]"))
      if piece == "," and not depth:
        values.append("")
      else:
        values[-1] += piece
    if not all(values) or key in sweep:
      raise Error(f"--sweep={setting}: give each key once, as in --sweep=seed=0,1,2.")
    sweep[key] = values
  return sweep


def run(values: flags.FlagValues) -> None:
  overrides, sweep = options.overrides(values), _sweep(values.sweep)
  if not values.workdir:
    raise Error("--workdir is empty. Name a folder, such as runs/compare.")
  experiments.run(values.config, values.workdir, overrides, sweep, values.cache)
  print(pathlib.Path(values.workdir, "report.md").read_text("utf-8"), end="")
