"""Parquet and Arrow files, through pyarrow."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from snmjax import errors
from snmjax.errors import Error
from snmjax.text import streams
from snmjax.text.records import rows
from snmjax.text.records.rows import Rows, Write

_GROUP_BYTES = 1 << 26  # Of a row group that is written.
_MOST_ROWS = 1 << 14
_CODECS = {
  "UNCOMPRESSED": "NONE",
  "LZ4_RAW": "LZ4",
  "LZO": "SNAPPY",
  "UNKNOWN": "SNAPPY",
}


def _pyarrow() -> Any:
  return errors.optional_import("pyarrow", "Parquet or Arrow", "parquet")


def _rows_a_batch(count: int, size: int) -> int:
  return min(max(count * streams.BLOCK_BYTES // max(size, 1), 1), _MOST_ROWS)


def _as_bytes(column: Any) -> Any:
  """Views strings as bytes, since a file's may not be UTF-8."""
  if (kind := str(column.type)) not in ("string", "large_string", "string_view"):
    return column
  return column.view(getattr(_pyarrow(), kind.replace("string", "binary"))())


def _values(column: Any, path: str, field: str) -> list[Any]:
  pa = _pyarrow()
  while path and pa.types.is_struct(column.type):
    if not (found := rows.first_key(path, [child.name for child in column.type])):
      break
    column, path = column.flatten()[column.type.get_field_index(found[0])], found[1]
  if pa.types.is_dictionary(column.type):
    column = column.dictionary_decode()
  maps = {"maps_as_pydicts": "lossy"} if "map<" in str(column.type) else {}
  values = _as_bytes(column).to_pylist(**maps)
  return [rows.pick(value, path, field) for value in values] if path else values


def batch_rows(batches: Iterable[Any], field: str, name: str) -> Iterator[Rows]:
  """Yields Arrow's record batches in slices. What is stored is the slice."""
  done = 0
  for batch in batches:
    key, path = rows.column_of(field, batch.schema.names, name)
    step = _rows_a_batch(len(batch), batch.get_total_buffer_size())
    for start in range(0, len(batch), step):
      part = batch.slice(start, step)
      texts = _values(part.column(batch.schema.names.index(key)), path, field)
      yield Rows(range(done + 1, done + len(part) + 1), texts, part)
      done += len(part)


class _ColumnarForm:
  unit, is_text = "row", False

  def __init__(self, file: BinaryIO, name: str, field: str) -> None:
    self._name, self._field = name, field
    with self._explained():
      self._schema = self._open(file)
    self._column = rows.column_of(field, self._schema.names, name)[0]

  def _open(self, file: BinaryIO) -> Any:
    """Returns the schema."""
    raise NotImplementedError

  def _batches(self, whole: bool) -> Iterator[Any]:
    raise NotImplementedError

  def _writer(self, file: BinaryIO, schema: Any) -> Any:
    raise NotImplementedError

  @contextlib.contextmanager
  def _explained(self) -> Iterator[None]:
    failures = _pyarrow().ArrowException, OSError, UnicodeError, OverflowError
    try:
      yield
    except failures as error:
      raise Error(
        f"{self._name} cannot be read ({str(error).strip():.200}). It may be cut short "
        "or damaged; copy or write it again."
      ) from error

  def rows(self, whole: bool) -> Iterator[Rows]:
    with self._explained():
      yield from batch_rows(self._batches(whole), self._field, self._name)

  @contextlib.contextmanager
  def writing(self, file: BinaryIO, added: Sequence[str]) -> Iterator[Write]:
    pa, schema = _pyarrow(), _with_floats(self._schema, added)
    held: list[Any] = []
    size = 0

    def flush() -> None:
      if held:
        writer.write_table(pa.Table.from_batches(held, schema))
      held.clear()

    def write(
      rows: Rows, kept_K: np.ndarray, columns: Mapping[str, np.ndarray]
    ) -> None:
      nonlocal size
      if len(kept_K):
        own = [_kept(column, kept_K) for column in rows.stored.columns]
        arrays = [
          pa.array(columns[key]) if key in added else own[at]
          for at, key in enumerate(schema.names)
        ]
        held.append(pa.RecordBatch.from_arrays(arrays, schema=schema))
        size += held[-1].get_total_buffer_size()
      if size >= _GROUP_BYTES:
        flush()
        size = 0

    with self._writer(file, schema) as writer:
      yield write
      flush()


def _kept(column: Any, kept_K: np.ndarray) -> Any:
  if len(kept_K) == len(column):
    return column
  pa = _pyarrow()
  try:
    return column.take(kept_K)
  except pa.ArrowNotImplementedError:  # As for the string views that Polars writes.
    return pa.concat_arrays([column.slice(at, 1) for at in kept_K.tolist()])


def _with_floats(schema: Any, added: Sequence[str]) -> Any:
  """Adds columns, and brings up to date what other libraries noted about them."""
  pa = _pyarrow()
  for key in added:
    field = pa.field(key, pa.float64())
    is_new = key not in schema.names
    schema = (
      schema.append(field) if is_new else schema.set(schema.names.index(key), field)
    )
  noted = dict(schema.metadata or {})
  with contextlib.suppress(KeyError, TypeError, ValueError):
    facts = json.loads(noted[b"huggingface"])
    facts["info"]["features"] |= {
      k: {"dtype": "float64", "_type": "Value"} for k in added
    }
    facts.pop("fingerprint", None)  # It would bring back the old rows from a cache.
    noted[b"huggingface"] = json.dumps(facts).encode()
  with contextlib.suppress(KeyError, TypeError, ValueError):
    facts = json.loads(noted[b"pandas"])
    facts["columns"] = [each for each in facts["columns"] if each["name"] not in added]
    noted[b"pandas"] = json.dumps(facts).encode()
  noted.pop(b"org.apache.spark.sql.parquet.row.metadata", None)  # It lists the columns.
  return schema.with_metadata(noted)


class ParquetForm(_ColumnarForm):
  def _open(self, file: BinaryIO) -> Any:
    self._parquet = errors.optional_import("pyarrow.parquet", "Parquet", "parquet")
    # With a buffer, a row group is not read all at once.
    self._file = self._parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    return self._file.schema_arrow

  def _batches(self, whole: bool) -> Iterator[Any]:
    for number in range(self._file.num_row_groups):
      group = self._file.metadata.row_group(number)
      # A dictionary can make a group seem far smaller than its text.
      step = min(_rows_a_batch(group.num_rows, group.total_byte_size), 2048)
      columns = None if whole else [self._column]
      yield from self._file.iter_batches(step, [number], columns, use_threads=False)

  def _writer(self, file: BinaryIO, schema: Any) -> Any:
    facts, codec = self._file.metadata, "SNAPPY"
    if facts.num_row_groups:
      codec = facts.row_group(0).column(0).compression
    kinds = {facts.schema.column(at).physical_type for at in range(facts.num_columns)}
    return self._parquet.ParquetWriter(
      file,
      schema,
      compression=_CODECS.get(codec, codec),
      use_deprecated_int96_timestamps="INT96" in kinds,
    )


class ArrowForm(_ColumnarForm):
  """The file format, which is Feather too, or the stream that data sets are kept in."""

  def _open(self, file: BinaryIO) -> Any:
    ipc = _pyarrow().ipc
    self._is_stream = file.read(1) != b"A"
    file.seek(0)
    self._reader = (ipc.open_stream if self._is_stream else ipc.open_file)(file)
    return self._reader.schema

  def _batches(self, whole: bool) -> Iterator[Any]:
    batches = self._reader
    if not self._is_stream:
      batches = map(self._reader.get_batch, range(self._reader.num_record_batches))
    for batch in batches:
      # Nothing else checks a damaged file's offsets. Bad UTF-8 is for --errors.
      for column in batch.columns if whole else [batch.column(self._column)]:
        _as_bytes(column).validate(full=True)
      yield batch

  def _writer(self, file: BinaryIO, schema: Any) -> Any:
    ipc = _pyarrow().ipc
    new: Callable[..., Any] = ipc.new_stream if self._is_stream else ipc.new_file
    return new(file, schema)
