"""Checks every byte of a model file against its checksums, and describes the model.

snmjax info --model=model.snm
"""

from absl import flags

import snmjax
from snmjax.cli import options, report
from snmjax.formats import model_file


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.as_json(values)


def run(values: flags.FlagValues) -> None:
  file = model_file.verify(values.model)
  facts = {"format_version": file.version, "bytes": len(file.data), "checksums": "ok"}
  report.print_facts(facts | snmjax.load(values.model).info(), values.json)
