"""Checks a model file, and describes the model.

Every byte is checked against the file's checksums. An ARPA file has none; every line of
it is parsed and counted. Nor has a KenLM binary, whose sizes and words are checked.

snmjax info --model=model.snm
"""

from absl import flags

from snmjax.cli import options, report
from snmjax.files import archive
from snmjax.formats import loading
from snmjax.model import Model


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.as_json(values)


def run(values: flags.FlagValues) -> None:
  facts: dict[str, object] = {"format": "ARPA"}
  if loading.is_arpa(values.model):
    model = loading.load(values.model)
  elif loading.is_kenlm(values.model):
    facts, model = {"format": "KenLM binary"}, loading.load(values.model)
  else:
    file = archive.verify(values.model)
    facts = {"format_version": file.version, "bytes": len(file.data), "checksums": "ok"}
    model = loading.from_archive(file, values.model)
  report.print_facts(facts | Model(**vars(model)).info(), values.json)
