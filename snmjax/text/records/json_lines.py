"""JSON Lines: one object a line."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from snmjax.text import streams
from snmjax.text.records import lines
from snmjax.text.records.rows import Bad, Rows, pick

# No number is used, and int() refuses a very long one.
_DECODER = json.JSONDecoder(parse_int=len, parse_float=len)
_PUNCTUATION = re.compile(r"[ \t]*[{:,}][ \t]*")


class JsonForm(lines.TextForm):
  """A blank line is no record. What is stored of one is its line and its keys."""

  def __init__(
    self, chunks: Iterator[bytes], name: str, field: str, encoding: str | None
  ) -> None:
    self._blocks = streams.as_blocks(streams.without_cr(chunks, name), name)
    self._field, self._encoding = field, encoding

  def rows(self, whole: bool) -> Iterator[Rows]:
    for block in self._blocks:
      numbers: list[int] = []
      texts, stored, dirt = [], [], {}
      for number, data in enumerate(block.data.split(b"\n"), block.first_line):
        line, problem = lines.decoded(data, self._encoding)
        line = line.removeprefix("\ufeff")  # Joined files keep their marks.
        if lines.VISIBLE.search(line):
          if problem:
            dirt[len(numbers)] = problem
          text, keys = self._parse(line)
          numbers.append(number)
          texts.append(text)
          stored.append((line, keys))
      yield Rows(numbers, texts, stored, dirt)

  def _parse(self, line: str) -> tuple[Any, list[str]]:
    try:
      record = _DECODER.decode(line)
    except json.JSONDecodeError as error:
      return Bad(
        f"this is not JSON ({error.msg.removesuffix(' at')} at column {error.colno}). "
        "Put one whole object on each line."
      ), []
    except RecursionError:
      return Bad("the record is nested too deeply. Flatten it."), []
    if not isinstance(record, dict) or not record:
      return Bad(f'expected an object such as {{"{self._field}": "some words"}}.'), []
    text = record.get(self._field) or pick(record, self._field, self._field)
    return text, list(record)

  def rewritten(self, stored: Any, values: Mapping[str, str]) -> str:
    """Returns the line with some keys set to JSON values, and all else untouched."""
    line, keys = stored
    if any(key in keys for key in values):
      for key, start, stop in reversed(list(_members(line))):
        if key in values:
          line = line[:start] + values[key] + line[stop:]
    added = [f', "{key}": {values[key]}' for key in values if key not in keys]
    closing = line.rindex("}")
    return "".join([line[:closing], *added, line[closing:], "\n"])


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
