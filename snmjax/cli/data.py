"""Writes a public corpus as train.txt, valid.txt and test.txt.

snmjax data --name=ptb --out=ptb
"""

from absl import flags

from snmjax import progress
from snmjax.cli import options
from snmjax.text import datasets


def define(values: flags.FlagValues) -> None:
  options.required(values, "name", "ptb (Penn Treebank) or sotu (State of the Union).")
  options.required(values, "out", "The folder to write into.")


def run(values: flags.FlagValues) -> None:
  paths = datasets.write(values.name, values.out)
  progress.log.info("Wrote %s.", ", ".join(map(str, paths.values())))
