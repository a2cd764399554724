"""Checks every byte of a model file against its checksums, and describes the model.

An ARPA file has no checksums; every line of it is parsed and counted.

snmjax info --model=model.snm
"""

from absl import flags

from snmjax import loading
from snmjax.cli import options, report
from snmjax.formats import model_file


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.as_json(values)


def run(values: flags.FlagValues) -> None:
  facts: dict[str, object] = {"format": "ARPA"}
  if loading.is_arpa(values.model):
    model = loading.load(values.model)
  else:
    file = model_file.verify(values.model)
    facts = {"format_version": file.version, "bytes": len(file.data), "checksums": "ok"}
    model = loading.from_layout(file, values.model)
  report.print_facts(facts | model.info(), values.json)
