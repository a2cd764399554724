"""Launches an experiment as an absl program, with the flags of `snmjax experiment`.

python -m experiments.run --config=configs/experiments/compare.py --workdir=runs/compare
"""

import sys
from collections.abc import Sequence

from absl import app, flags

from snmjax.cli import experiment, options
from snmjax.errors import Error

experiment.define(flags.FLAGS)


def parse(arguments: list[str]) -> list[str]:
  named = [a.removeprefix("--config=") for a in arguments if a.startswith("--config=")]
  if named and "--help" in arguments:
    print(experiment.describe(named[0]))
    sys.exit()
  options.parse("experiment", flags.FLAGS, arguments[1:])
  return arguments[:1]


def main(_: Sequence[str]) -> None:
  experiment.run(flags.FLAGS)


if __name__ == "__main__":
  flags.adopt_module_key_flags(experiment)
  flags.adopt_module_key_flags(options)
  try:
    app.run(main, flags_parser=parse)
  except Error as error:
    sys.exit(f"snmjax: {error}")
