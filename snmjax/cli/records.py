"""The flags with which a command reads JSON Lines in place of plain text."""

import re

from absl import flags

from snmjax import progress
from snmjax.cli import options
from snmjax.errors import Error
from snmjax.text import sources
from snmjax.text.json_lines import JsonLines

_JSON_NAME = re.compile(r"\.(jsonl?|ndjson)(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)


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
  file = sources.File(path, values.encoding)
  if _JSON_NAME.search(path):
    progress.log.warning(
      "%s is read as plain text, braces and all. For JSON Lines, name the text's key, "
      "as in --field=text.",
      path,
    )
  return file
