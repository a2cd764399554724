"""CSV and TSV with a header.

The csv module forgets how a cell was written, and takes a quotation that opens a cell
of a plain TSV for quoting, which swallows the rows after it.
"""

import collections
import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

from snmjax import progress
from snmjax.errors import Error
from snmjax.text import streams
from snmjax.text.records import lines, rows
from snmjax.text.records.rows import Bad, Rows, Write

DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}

_HEADER_WITHIN = 10  # Lines; a title may come first.
_MOST_ROW_BYTES = 1 << 26
_INSIDE = r'[^"]*+(?:""[^"]*+)*+'
_QUOTED = re.compile(rf' *"({_INSIDE})" *')
# A number is no formula, and neither is a dash that stands for no value.
_FORMULA = re.compile(
  r"(?!\s*[-+]?[\d.,]+(?:[eE][-+]?\d+)?%?\s*\Z|-+\Z|-inf\Z)\s*[-+=@]"
)


class _Decoded(NamedTuple):
  number: int
  text: str  # With any CR at its end.
  dirt: str


class _Dialect:
  """Splits at one delimiter, and keeps each cell as it was written."""

  def __init__(self, delimiter: str) -> None:
    self.delimiter, mark = delimiter, re.escape(delimiter)
    closed = rf' *"{_INSIDE}" *(?={mark}|\r?\Z)'
    self._cell = re.compile(rf"(?:\A|{mark})({closed}|[^{mark}]*)")
    self._open = re.compile(
      rf'(?:(?>{closed}|(?! *"{_INSIDE}\Z)[^{mark}]*){mark})*+ *"{_INSIDE}'
    )

  def cells(self, row: str) -> list[str]:
    return self._cell.findall(row) if '"' in row else row.split(self.delimiter)

  def ends_inside_quotes(self, line: str) -> bool:
    return '"' in line and self._open.fullmatch(line) is not None


def _unquoted(cell: str) -> str:
  found = _QUOTED.fullmatch(cell)
  return found[1].replace('""', '"') if found else cell


def _names(line: str, dialect: _Dialect) -> list[str]:
  return [_unquoted(cell).strip() for cell in dialect.cells(line.removesuffix("\r"))]


def _spelled(field: str, names: list[str]) -> list[str]:
  """Returns a header's names, with the field's in its own case if none has that."""
  if rows.first_key(field, names):
    return names
  return [field if name.casefold() == field.casefold() else name for name in names]


def find_header(head: Sequence[str], field: str, usual: str) -> tuple[int, str] | None:
  """Returns the first line that names the field, and its delimiter."""
  dialects = [_Dialect(delimiter) for delimiter in dict.fromkeys(f"{usual},\t;|")]
  for number, line in enumerate(head[:_HEADER_WITHIN]):
    for dialect in dialects:
      if rows.first_key(field, _spelled(field, _names(line, dialect))):
        return number, dialect.delimiter
  return None


class DelimitedForm(lines.TextForm):
  """What is stored of a row is its cells as they were written, and its line end.

  Attributes:
    escapes_formulas: Whether a cell that a spreadsheet would run gets a ' before it.
  """

  def __init__(
    self,
    chunks: Iterator[bytes],
    name: str,
    field: str,
    encoding: str | None,
    usual: str,
    has_mark: bool,
  ) -> None:
    self.escapes_formulas, self._escaped = True, 0
    self._name, self._field, self._mark = name, field, "\ufeff" * has_mark
    self._ahead: collections.deque[_Decoded] = collections.deque()
    self._lines = (
      _Decoded(number, *lines.decoded(data, encoding))
      for block in streams.as_blocks(streams.ending_in_lf(chunks), name)
      for number, data in enumerate(block.data.split(b"\n")[:-1], block.first_line)
    )
    head = list(itertools.islice(self._lines, _HEADER_WITHIN))
    texts = [line.text for line in head]
    if (found := find_header(texts, field, usual)) is None:
      if any(map(lines.VISIBLE.search, texts)):
        self._refuse_header(head, usual)
      found, texts = (0, usual), [field]
    self._dialect = _Dialect(found[1])
    self._ahead.extend(head[found[0] + 1 :])
    *self._title, self._header = texts[: found[0] + 1]
    self._names = _spelled(field, _names(self._header, self._dialect))
    column, self._inner = rows.column_of(field, self._names, name)
    if self._names.count(column) > 1:
      raise Error(f"{name} has several columns named {column}. Rename all but one.")
    self._column = self._names.index(column)
    # A TSV writer quotes every cell, or else only those that need it.
    self._is_plain = found[1] == "\t" and '"' not in self._header

  def _refuse_header(self, head: list[_Decoded], usual: str) -> None:
    number, text, dirt = next(line for line in head if lines.VISIBLE.search(line.text))
    if dirt:
      raise Error(f"{self._name}, line {number}: {dirt}")
    names = max((_names(text, _Dialect(mark)) for mark in f"{usual},\t;"), key=len)
    rows.column_of(self._field, names, f"The header of {self._name}, line {number},")

  def _next(self) -> _Decoded | None:
    return self._ahead.popleft() if self._ahead else next(self._lines, None)

  def _fitted(self, cells: list[str]) -> list[str] | None:
    """Returns a cell for each column. Spreadsheets add and drop empty last ones."""
    width = len(self._names)
    if len(cells) == width:
      return cells
    if len(cells) <= self._column or any(map(str.strip, cells[width:])):
      return None
    return (cells + [""] * width)[:width]

  def _is_whole(self, line: _Decoded) -> bool:
    return line.text.count(self._dialect.delimiter) == len(self._names) - 1

  def _row_lines(self, first: _Decoded) -> list[_Decoded]:
    """Returns the lines of a row, whose quoted cells may hold line ends."""
    taken, size = [first], 0
    is_open = self._dialect.ends_inside_quotes(first.text)
    while is_open and size < _MOST_ROW_BYTES and (line := self._next()):
      taken.append(line)
      size += len(line.text) + 1
      if (
        self._is_plain
        and len(self._names) > 1
        and self._is_whole(first)
        and self._is_whole(line)
      ):
        break
      is_open = self._dialect.ends_inside_quotes(f'"{line.text}')
    if len(taken) > 1:
      cells = self._dialect.cells("\n".join(line.text for line in taken).rstrip("\r"))
      if is_open or any("\n" in c and not _QUOTED.fullmatch(c) for c in cells):
        self._ahead.extendleft(reversed(taken[1:]))  # The quote was only text.
        return [first]
    return taken

  def _parse(self, row: str) -> tuple[Any, list[str]]:
    written = self._dialect.cells(row)
    if len(self._names) == 1 and len(written) > 1:  # A list needs no quotes.
      written = [_quoted(row)]
    if not self._is_plain and self._dialect.ends_inside_quotes(row):
      return Bad("a quote is never closed. Double each quote inside a cell."), []
    if (cells := self._fitted(written)) is None and self._is_plain:
      cells = self._fitted(row.split("\t"))
    if cells is None:
      return Bad(
        f"the row has {len(written)} cells, and the header {len(self._names)}. Put "
        "quotes around a cell that holds the delimiter or a line end."
      ), []
    cell = cells[self._column]
    is_quotation = self._is_plain and not re.search('""|[\t\r\n]', cell)
    text = cell if is_quotation else _unquoted(cell)
    if self._inner:
      with contextlib.suppress(ValueError, RecursionError):
        text = json.loads(text)
    return rows.pick(text, self._inner, self._field), cells

  def rows(self, whole: bool) -> Iterator[Rows]:
    numbers: list[int] = []
    texts, stored, dirt, size = [], [], {}, 0
    while first := self._next():
      taken = self._row_lines(first)
      row = "\n".join(line.text for line in taken)
      if row.removeprefix("\ufeff") == self._header:  # Files were joined.
        continue
      if not lines.VISIBLE.search(row.replace(self._dialect.delimiter, "")):
        continue
      if problem := max(line.dirt for line in taken):
        dirt[len(numbers)] = problem
      text, cells = self._parse(row.removesuffix("\r"))
      numbers.append(first.number)
      texts.append(text)
      stored.append(cells)
      if (size := size + len(row)) >= streams.BLOCK_BYTES:
        yield Rows(numbers, texts, stored, dirt)
        numbers, texts, stored, dirt, size = [], [], [], {}, 0
    yield Rows(numbers, texts, stored, dirt)

  def opening(self, added: Sequence[str]) -> str:
    *title, header = (
      self._dialect.cells(line.removesuffix("\r"))
      for line in (*self._title, self._header)
    )
    written = [self._joined(list(map(self._as_text, cells))) for cells in title]
    return "".join(
      [self._mark, *written, self.rewritten(header, {k: k for k in added})]
    )

  def rewritten(self, stored: Any, values: Mapping[str, str]) -> str:
    cells = list(map(self._as_text, stored))
    for key, value in values.items():
      if key in self._names:
        cells[self._names.index(key)] = value
      else:
        cells.append(value)
    return self._joined(cells)

  def _joined(self, cells: list[str]) -> str:
    end = "\r\n" if self._header.endswith("\r") else "\n"
    return self._dialect.delimiter.join(cells) + end

  def _as_text(self, cell: str) -> str:
    start = cell.index('"') + 1 if cell.lstrip(" ").startswith('"') else 0
    inside = cell[start:].rstrip('" ') if start else cell
    if not (self.escapes_formulas and _FORMULA.match(inside)):
      return cell
    self._escaped += 1
    return f"{cell[:start]}'{cell[start:]}"

  @contextlib.contextmanager
  def writing(self, file: BinaryIO, added: Sequence[str]) -> Iterator[Write]:
    with super().writing(file, added) as write:
      yield write
    if self._escaped:
      progress.log.warning(
        "%s: put a ' before %s cells that a spreadsheet would run as formulas. To copy "
        "them as they are, pass --noescape_formulas.",
        *(self._name, f"{self._escaped:,}"),
      )


def _quoted(text: str) -> str:
  return '"' + text.replace('"', '""') + '"'
