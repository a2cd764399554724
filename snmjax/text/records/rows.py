"""What every form of records yields, and how a field is found in one."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple, Protocol

import numpy as np

from snmjax import errors


class Bad(NamedTuple):
  """Stands for the text of a record that has none."""

  problem: str


class Rows(NamedTuple):
  """R records, of about a megabyte in all.

  Attributes:
    numbers: Each one's line or row, from 1.
    texts: The value of its field, whatever that is, or a `Bad`.
    stored: What its form needs to write the records again.
    dirt: By a record's place among these, what was wrong with bytes that were mended.
  """

  numbers: Sequence[int]
  texts: list[Any]
  stored: Any = None
  dirt: Mapping[int, str] = {}


# Takes some rows, the places of the K to keep, and each new column's K values.
Write = Callable[[Rows, np.ndarray, Mapping[str, np.ndarray]], None]


class Form(Protocol):
  """An open file of records."""

  unit: str  # What `Rows.numbers` count.
  is_text: bool

  def rows(self, whole: bool) -> Iterator[Rows]:
    """Unless `whole` is set, they need not be fit for writing."""

  def writing(
    self, file: BinaryIO, added: Sequence[str]
  ) -> contextlib.AbstractContextManager[Write]:
    """Writes this form with more columns of floats, which replace their namesakes."""


def first_key(field: str, names: Any) -> tuple[str, str] | None:
  """Splits a.b.c into the longest start that is among `names`, and the rest."""
  key = field
  while key not in names:
    key, dot, _ = key.rpartition(".")
    if not dot:
      return None
  return key, field[len(key) + 1 :]


def pick(value: Any, path: str, field: str) -> Any:
  """Follows a dotted path of keys and list places, which is the end of `field`."""
  while path:
    if isinstance(value, Mapping) and (found := first_key(path, value)):
      value, path = value[found[0]], found[1]
      continue
    place, _, rest = path.partition(".")
    is_list = isinstance(value, list | tuple | np.ndarray)
    if not (is_list and place.isdecimal() and int(place) < len(value)):
      start = field.removesuffix(path)
      keys = [f"{start}{key}" for key in value] if isinstance(value, Mapping) else []
      known = errors.choices(field, keys) if keys else "Check the field."
      return Bad(f"the record has no field {field}. {known:.200}")
    value, path = value[int(place)], rest
  return value


def column_of(field: str, names: Sequence[Any], name: str) -> tuple[str, str]:
  """`first_key` for a table, whose every row would lack a column that one lacks."""
  if found := first_key(field, names):
    return found
  known = errors.choices(field, map(str, names))
  raise errors.Error(f"{name} has no column {field}. {known:.300}")
