"""JSON Lines: one object a line, with a document in one of its fields."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from snmjax import errors, progress
from snmjax.errors import Error
from snmjax.text import sources
from snmjax.text.streams import Block
from snmjax.text.tokenizer import MAX_TOKEN_BYTES

# No number is used, and int() refuses a very long one.
_DECODER = json.JSONDecoder(parse_int=len, parse_float=len)
_PUNCTUATION = re.compile(r"[ \t]*[{:,}][ \t]*")
_VISIBLE = re.compile(r"[^\s\x00-\x1f\u200b\ufeff]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


class Record(NamedTuple):
  """A line as it was written, its object's keys, and its field's `sentences`."""

  line: str
  keys: list[str]
  sentences: list[bytes]

  def with_values(self, values: Mapping[str, str]) -> str:
    """Returns the line with some keys set to JSON values, and all else untouched."""
    line = self.line
    if any(key in self.keys for key in values):
      for key, start, stop in reversed(list(_members(line))):
        if key in values:
          line = line[:start] + values[key] + line[stop:]
    added = [f', "{key}": {values[key]}' for key in values if key not in self.keys]
    closing = line.rindex("}")
    return "".join([line[:closing], *added, line[closing:]])


def _members(line: str) -> Iterator[tuple[str, int, int]]:
  """Yields each key of a valid object, and where its value starts and stops."""

  def after_punctuation(at: int) -> int:
    found = _PUNCTUATION.match(line, at)
    assert found
    return found.end()

  at = after_punctuation(0)
  while at < len(line):
    key, at = _DECODER.raw_decode(line, at)
    start = after_punctuation(at)
    _, stop = _DECODER.raw_decode(line, start)
    yield key, start, stop
    at = after_punctuation(stop)


def sentences(document: str) -> list[bytes]:
  """Returns the lines of a document that are not blank, or else one empty line."""
  lines = list(filter(_VISIBLE.search, document.replace("\r", "\n").split("\n")))
  try:
    return [line.encode() for line in lines] or [b""]
  except UnicodeEncodeError:  # Text cut to a length often ends in half an emoji.
    return sentences(_SURROGATE.sub("\ufffd", document))


class JsonLines:
  """A file of JSON Lines as a source of text, in which each record is a document.

  Args:
    path: A file, a pipe or "-", compressed or not.
    field: The key of the text, whose lines are sentences.
    encoding: The file's, if it is not UTF-8 and has no byte-order mark.
    skip_bad: Logs a bad record and goes on, where otherwise it is an error.
  """

  def __init__(
    self,
    path: str | os.PathLike,
    field: str = "text",
    encoding: str | None = None,
    skip_bad: bool = False,
  ) -> None:
    self._file = sources.File(path, encoding)
    self.name, self.field, self.skip_bad = self._file.name, field, skip_bad

  def blocks(self) -> Iterator[Block]:
    for records in self.records():
      lines = [line for r in records for line in (*r.sentences, b"")]
      yield Block(b"\n".join([*lines, b""]), self.name, 1, blanks_divide=True)

  def records(self) -> Iterator[list[Record]]:
    """Yields the records, about a megabyte at a time. A blank line is no record."""
    good = bad = 0
    for block in self._file.blocks():
      records: list[Record] = []
      for number, line in enumerate(block.data.split(b"\n"), block.first_line):
        try:
          records += self._parse(Block(line, self.name, number))
        except Error as error:
          if not self.skip_bad:
            yield from filter(None, [records])
            raise Error(f"{error} To go on past bad records, use --skip_bad.") from None
          progress.log.warning("Skipped %s", error)
          bad += 1
      good += len(records)
      yield from filter(None, [records])
    if bad and not good:
      raise Error(f"{self.name} has no good record. Check the file, and --field.")
    if bad:
      progress.log.warning("Skipped %d of %d records.", bad, bad + good)

  def _parse(self, one_line: Block) -> list[Record]:
    """Returns the line's record, if it has one."""

    def refusal(problem: str) -> Error:
      return Error(f"{one_line.place(0)}: {problem}")

    line = one_line.decode().removeprefix("\ufeff")  # Joined files keep their marks.
    if not _VISIBLE.search(line):
      return []
    try:
      record = _DECODER.decode(line)
    except json.JSONDecodeError as error:
      raise refusal(
        f"this is not JSON ({error.msg.removesuffix(' at')} at column {error.colno}). "
        "Put one whole object on each line."
      ) from None
    except RecursionError:
      raise refusal("the record is nested too deeply. Flatten it.") from None
    if not isinstance(record, dict) or not record:
      raise refusal(f'expected an object such as {{"{self.field}": "some words"}}.')
    if self.field not in record:
      known = errors.choices(self.field, record)
      raise refusal(f"the record has no field {self.field}. {known:.200}")
    if not isinstance(record[self.field], str):
      raise refusal(f"the field {self.field} is not a string. Put the text there.")
    lines = sentences(record[self.field])
    long_lines = (line for line in lines if len(line) > MAX_TOKEN_BYTES)
    if any(max(map(len, line.split())) > MAX_TOKEN_BYTES for line in long_lines):
      raise refusal(
        f"a word is past the limit of {MAX_TOKEN_BYTES:,} bytes. Remove it."
      )
    return [Record(line, list(record), lines)]
