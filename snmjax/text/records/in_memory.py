"""Data frames, data sets, Arrow tables, dicts of columns, and iterables of dicts."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from snmjax.errors import Error
from snmjax.text import sources, streams
from snmjax.text.records import columnar, rows
from snmjax.text.records.rows import Rows

_DATA_SET_BATCH = 256


def read(data: Any, field: str, name: str) -> Iterator[Rows]:
  if hasattr(type(data), "to_batches"):
    return columnar.batch_rows(data.to_batches(), field, name)
  if hasattr(type(data), "read_next_batch"):
    return columnar.batch_rows(data, field, name)
  return _grouped(_values(data, field, name))


def _values(data: Any, field: str, name: str) -> Iterable[Any]:
  names = sources.column_names(data)
  is_data_set = hasattr(type(data), "select_columns") and not isinstance(data, Mapping)
  if names is None or (is_data_set and not names):  # A stream may not know its columns.
    return (rows.pick(row, field, field) for row in data)
  if isinstance(data, Mapping) and hasattr(data, "select_columns"):
    raise Error(f'{name} are several splits. Choose one, as in data["{names[0]}"].')
  key, path = rows.column_of(field, names, name)
  if is_data_set:
    batches = data.select_columns([key]).with_format(None).iter(_DATA_SET_BATCH)
    column: Any = (value for batch in batches for value in batch[key])
  elif hasattr(type(data), "collect"):  # A lazy frame.
    column = data.select(key).collect()[key]
  else:
    column = data[key]
  is_flat = isinstance(column, Iterable) and sources.column_names(column) is None
  if isinstance(column, str | bytes) or not is_flat:
    raise Error(
      f"The column {key} of {name} is not a list. Give one text for each row."
    )
  if hasattr(column, "to_pylist"):
    column = column.to_pylist()
  elif path and hasattr(column, "to_list"):  # Polars yields a list as a series.
    column = column.to_list()
  return (rows.pick(value, path, field) for value in column)


def _grouped(values: Iterable[Any]) -> Iterator[Rows]:
  texts: list[Any] = []
  size, first = 0, 1
  for value in values:
    texts.append(value)
    size += 16 + (len(value) if isinstance(value, str | bytes) else 0)
    if size >= streams.BLOCK_BYTES:
      yield Rows(range(first, first + len(texts)), texts)
      texts, size, first = [], 0, first + len(texts)
  yield Rows(range(first, first + len(texts)), texts)
