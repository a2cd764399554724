"""The flags that say how a command's texts are read: as plain text, or as records."""

from collections.abc import Iterable
from typing import cast

from absl import flags

from snmjax.cli import options
from snmjax.errors import Error
from snmjax.text import sources
from snmjax.text.records.source import Records, Shard

Input = sources.File | Shard


def define(values: flags.FlagValues) -> None:
  options.string(
    values,
    "field",
    "Read JSON Lines, Parquet, Arrow, CSV or TSV, and take this key or column as a "
    "document. a.b is the key b within a.",
  )
  options.switch(
    values, "skip_bad", "With --field, report a bad record and go on without it."
  )
  options.bad_bytes(values)
  options.pieces(values)


def inputs(values: flags.FlagValues, paths: Iterable[str]) -> list[Input]:
  """Returns each file that some paths, folders and globs mean."""
  if values.field is None and values.skip_bad:
    raise Error(
      "--skip_bad applies to records: name the text's key with --field. For plain "
      "text, use --errors=skip."
    )
  found: list[Input] = []
  for path in paths:
    if values.field is None:
      found += cast(
        list[Input], sources.as_sources(path, values.encoding, values.errors)
      )
    else:
      settings = values.field, values.encoding, values.skip_bad, values.errors
      found += Records(path, *settings).members
  sources.check_stdin_once([file.path for file in found])
  return found


def paths(files: Iterable[Input]) -> list[str]:
  return [str(file.path) for file in files]
