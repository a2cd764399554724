"""Writes docs/results.md from the workdirs of the named experiments.

python -m experiments.results --runs=runs --run --data_dir=DIR
"""

import pathlib
import sys
from collections.abc import Sequence

from absl import app, flags

from snmjax import experiments
from snmjax.errors import Error
from snmjax.experiments import design, page

_RUNS = flags.DEFINE_string("runs", "runs", "Holds a workdir for each experiment.")
_RUN = flags.DEFINE_bool("run", False, "First runs every unfinished cell.")
_DATA_DIR = flags.DEFINE_string("data_dir", "", "Holds the corpora that pip lacks.")
_OUT = flags.DEFINE_string("out", "docs/results.md", "The page to write.")


def main(arguments: Sequence[str]) -> None:
  if len(arguments) > 1:
    raise app.UsageError(f"{arguments[1]} needs a flag, as in --runs=DIR.")
  runs = pathlib.Path(_RUNS.value)
  for name in design.names() if _RUN.value else ():
    overrides = {"data_dir": _DATA_DIR.value}
    experiments.run(name, runs / name, overrides, cache=runs / "cache")
  page.write(runs, pathlib.Path(_OUT.value))


if __name__ == "__main__":
  try:
    app.run(main)
  except Error as error:
    sys.exit(f"snmjax: {error}")
