"""The flags with which a command reads JSON Lines in place of plain text."""

from absl import flags

from snmjax.cli import options
from snmjax.errors import Error
from snmjax.text import sources
from snmjax.text.json_lines import JsonLines


def define(values: flags.FlagValues) -> None:
  options.string(
    values, "field", "Read JSON Lines, and take this key's string as a document."
  )
  options.switch(
    values, "skip_bad", "With --field, report a bad record and go on without it."
  )


def source(values: flags.FlagValues, path: str) -> sources.File | JsonLines:
  if values.field is not None:
    return JsonLines(path, values.field, values.encoding, values.skip_bad)
  if values.skip_bad:
    raise Error("--skip_bad applies to JSON Lines. Name the text's key with --field.")
  return sources.File(path, values.encoding)
