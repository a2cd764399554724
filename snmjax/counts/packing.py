"""Turns a model's tables into the form that is quick to query, and back.

A *sheet* is a dataclass with a `table`, and with columns that are named for their
length, such as `share_L` for its links and `row_RxS` for its rows. Packing makes a trie
of the n-gram tables, puts what a look-up reads together into one record, and replaces
values that repeat by their numbers in a dictionary.
"""

import dataclasses
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from snmjax.counts import table as tables
from snmjax.counts.table import LinkTable, Searchable
from snmjax.counts.trie import TrieTable
from snmjax.features import fingerprints
from snmjax.host import arrays, columns, hashing, parallel
from snmjax.host.columns import BLOCK_BITS, PackedColumn
from snmjax.runtime import piecewise
from snmjax.runtime.run import Run

_PIECE = 1 << 14  # A multiple of 8, so that pieces of records are whole bytes.
_UNQUERIED = "count_L"  # Only `update` reads it, so it stays out of the records.


class _Coded(NamedTuple):
  """A column as unsigned integers, and the rest of its `PackedColumn`."""

  code_N: np.ndarray
  width: int
  dtype: str
  entry_K: np.ndarray | None = None
  base_B: np.ndarray | None = None
  wide_W: np.ndarray | None = None


def mapped(
  tree: Any, is_leaf: Callable[[Any], Any], change: Callable[[Any], Any]
) -> Any:
  """Returns a tree of lists and dataclasses with each of its leaves changed."""
  if is_leaf(tree):
    return change(tree)
  if isinstance(tree, list):
    items = [mapped(item, is_leaf, change) for item in tree]
    return tree if all(map(operator.is_, items, tree)) else items
  if not dataclasses.is_dataclass(tree) or isinstance(tree, type):
    return tree
  old = {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
  new = {n: v for n in old if (v := mapped(old[n], is_leaf, change)) is not old[n]}
  return dataclasses.replace(tree, **new) if new else tree


def _sheets(tree: Any) -> list[Any]:
  found: dict[int, Any] = {}
  mapped(tree, _is_sheet, lambda sheet: found.setdefault(id(sheet), sheet))
  return list(found.values())


def _is_sheet(node: Any) -> bool:
  return dataclasses.is_dataclass(node) and isinstance(
    getattr(node, "table", 0), Searchable
  )


def _columns(sheet: Any, length: str) -> dict[str, Any]:
  """Returns a sheet's columns for its links, "L", or for its rows, "R"."""
  names = (field.name for field in dataclasses.fields(sheet))
  found = {n: getattr(sheet, n) for n in names if re.search(f"_{length}(x.)?$", n)}
  return {name: column for name, column in found.items() if column is not None}


def _dictionary(run: Run, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """Returns each entry's code, and the distinct entries. The first is zero."""
  numbering, entries = hashing.Numbering(1 << 12), list[np.ndarray]()

  def keyed(part: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    bits_NxJ = part.view(f"u{part.itemsize}").reshape(len(part), part[:1].size)
    key_N = (
      hashing.fingerprint(*bits_NxJ.T) if bits_NxJ.size else np.ones(len(part), "u8")
    )
    local_N, first_U = hashing.factorize(key_N)
    return local_N, key_N[first_U], part[first_U]

  def codes() -> Iterator[np.ndarray]:
    parts = [column[at : at + 4 * _PIECE] for at in range(0, len(column), 4 * _PIECE)]
    zero = np.zeros((1, *column.shape[1:]), column.dtype)
    for local_N, key_U, entry_U in parallel.imap(keyed, [zero, *parts]):
      code_U, new_M = numbering.add(key_U)
      entries.append(entry_U[new_M])
      yield arrays.narrow(code_U).take(local_N)

  code_N = run.concatenate(codes(), most=len(column) + 1)[1:]
  return code_N, arrays.frozen(np.concatenate(entries))


def _coded(run: Run, column: np.ndarray, is_compact: bool) -> _Coded:
  if column.ndim > 1 or (is_compact and column.dtype.kind == "f"):
    code_N, entry_K = _dictionary(run, column)
    width = (len(entry_K) - 1).bit_length()
    if column.ndim > 1 or 8 * entry_K.nbytes < (32 - width) * len(column):
      return _Coded(
        code_N, width if is_compact else -(-width // 8) * 8, column.dtype.name, entry_K
      )
  code_N = column.view(f"u{column.itemsize}")
  width = int(code_N.max(initial=0)).bit_length()
  return _Coded(code_N, width if is_compact else -(-width // 8) * 8, column.dtype.name)


def _starts(run: Run, start_R: np.ndarray, is_compact: bool) -> _Coded:
  """When compact, counts offsets from their block's first, in the fewest bits."""
  if not is_compact:
    return _coded(run, start_R, False)
  size = 1 << BLOCK_BITS
  start_BxS = np.pad(start_R, (0, -len(start_R) % size), "edge").reshape(-1, size)
  span_B = start_BxS[:, -1] - start_BxS[:, 0]
  width = min(
    range(33),
    key=lambda w: w * len(span_B) + 8 * start_R.itemsize * np.sum(span_B >= 2**w),
  )
  is_wide_B = span_B >= 2**width
  base_B = 2 * start_BxS[:, 0].astype(np.int64)
  base_B[is_wide_B] = 2 * size * np.arange(is_wide_B.sum()) + 1
  code_R = ((start_BxS - start_BxS[:, :1]) * ~is_wide_B[:, None]).ravel()[
    : len(start_R)
  ]
  wide_W = start_BxS[is_wide_B].ravel()
  return _Coded(code_R, width, start_R.dtype.name, None, arrays.narrow(base_B), wide_W)


def _records(run: Run, fields: dict[str, _Coded]) -> dict[str, Any]:
  """Interleaves columns. One that is shorter than the others ends in zeros."""
  count = max((len(field.code_N) for field in fields.values()), default=0)
  widths = [field.width for field in fields.values()]

  def piece(at: int) -> np.ndarray:
    parts = [field.code_N[at : at + 4 * _PIECE] for field in fields.values()]
    return columns.interleaved(parts, widths)

  pieces = parallel.imap(piece, range(0, count, 4 * _PIECE))
  byte_B = arrays.frozen(
    run.concatenate(pieces, np.uint8, sum(widths) * count // 8 + 8)
  )
  offsets = arrays.offsets(np.array(widths)).tolist()
  return {
    name: PackedColumn(byte_B, len(field.code_N), offsets[-1], offset, *field[1:])
    for (name, field), offset in zip(fields.items(), offsets, strict=False)
  }


def _words(run: Run, word_L: np.ndarray, is_compact: bool) -> dict[str, Any]:
  if is_compact:
    return {**_records(run, {"word_L": _coded(run, word_L, True)}), "guide_G": None}
  return {"word_L": word_L, "guide_G": tables.guide_of(run, word_L)}


def _split(run: Run, sheet: Any, length: str, is_compact: bool) -> dict[str, _Coded]:
  found = _columns(sheet, length)
  return {
    n: _coded(run, column, is_compact) for n, column in found.items() if n != _UNQUERIED
  }


def _hashed(run: Run, sheet: Any, is_compact: bool) -> Any:
  table = sheet.table
  starts = {"start_R": _starts(run, table.start_R, is_compact)}
  by_row = _records(run, starts | _split(run, sheet, "R", is_compact))
  words = _words(run, table.word_L, True) if is_compact else {}
  table = dataclasses.replace(table, start_R=by_row.pop("start_R"), **words)
  by_link = _records(run, _split(run, sheet, "L", is_compact))
  return dataclasses.replace(sheet, table=table, **by_row, **by_link)


class _Tier(NamedTuple):
  """One order of a trie: its sheet, and its columns in the trie's order."""

  sheet: Any
  word_L: np.ndarray
  by_link: dict[str, _Coded]
  by_row: dict[str, _Coded]  # With start_R.


def _tier(
  run: Run, sheet: Any, ngram_RxK: np.ndarray, is_top: bool, is_compact: bool
) -> tuple[_Tier, np.ndarray] | None:
  """Sorts a table by the lower order's n-grams. Below the top, it spells its own.

  Returns None if one of its rows is none of those n-grams.
  """
  table, by_row = sheet.table, _split(run, sheet, "R", is_compact)
  by_link = _split(run, sheet, "L", is_compact)
  if (count_L := getattr(sheet, _UNQUERIED, None)) is not None:
    by_link[_UNQUERIED] = _Coded(count_L, 0, "")

  def sort(at: int) -> list[np.ndarray]:
    context_NxK = ngram_RxK[at : at + _PIECE]
    row_N = table.find_rows(fingerprints.context_keys(context_NxK))
    length_N, link_M = table.rows_links(row_N)
    word_M = table.word_L.take(link_M)
    ngram_MxK = (
      np.zeros((0, 1), np.int32) if is_top else _extended(context_NxK, length_N, word_M)
    )
    of_rows = (arrays.gather(field.code_N, row_N) for field in by_row.values())
    of_links = (field.code_N.take(link_M) for field in by_link.values())
    return [row_N >= 0, arrays.narrow(length_N), word_M, ngram_MxK, *of_rows, *of_links]

  dtypes = [field.code_N.dtype for field in (*by_row.values(), *by_link.values())]
  is_row_R, length_R, word_L, ngram_LxK, *codes = run.columns(
    parallel.imap(sort, range(0, max(len(ngram_RxK), 1), _PIECE)),
    *(bool, np.uint8, np.int32, np.int32, *dtypes),
    most=max(table.links * (ngram_RxK.shape[1] + 1), len(ngram_RxK)),
  )
  if np.count_nonzero(is_row_R) < table.rows:
    return None
  for fields in by_row, by_link:
    for name, field in fields.items():
      fields[name] = field._replace(code_N=codes.pop(0))
  start_R = piecewise.offsets(run, length_R, tables.offset_type_for(table.links))
  by_row["start_R"] = _starts(run, start_R, is_compact)
  if np.count_nonzero(length_R) < table.rows:
    by_row["is_row_R"] = _coded(run, is_row_R.view(np.uint8), is_compact)
  return _Tier(sheet, word_L, by_link, by_row), ngram_LxK


def _extended(
  context_RxK: np.ndarray, length_R: np.ndarray, word_L: np.ndarray
) -> np.ndarray:
  return np.column_stack([np.repeat(context_RxK, length_R, axis=0), word_L])


def _trie(run: Run, sheets: Sequence[Any], is_compact: bool) -> Iterator[Any]:
  """Yields the sheets of orders 1, 2, ..., for as long as they make a trie.

  A link's record also holds the row that it is in the order above.
  """
  first = sheets[0]
  tier = _Tier(first, first.table.word_L, _split(run, first, "L", is_compact), {})
  ngram_LxK, table, own_rows = tier.word_L[:, None], first.table, dict[str, Any]()
  for order in range(2, len(sheets) + 2):
    above = None
    if order <= len(sheets):
      above = _tier(run, sheets[order - 1], ngram_LxK, order == len(sheets), is_compact)
    unqueried = tier.by_link.pop(_UNQUERIED, None)
    record = _records(run, tier.by_link | (above[0].by_row if above else {}))
    own = {name: record.pop(name) for name in tier.by_link} | own_rows
    if unqueried:
      own[_UNQUERIED] = unqueried.code_N
    yield dataclasses.replace(tier.sheet, table=table, **own)
    if above is None:
      return
    (tier, ngram_LxK), own_rows = above, record
    table = TrieTable(
      table,
      record.pop("start_R"),
      rows=tier.sheet.table.rows,
      is_row_R=record.pop("is_row_R", None),
      **_words(run, tier.word_L, is_compact),
    )


def packed(run: Run, tree: Any, chain: Sequence[Any], is_compact: bool = False) -> Any:
  """Returns a tree with its plain sheets packed. No value changes.

  Args:
    run: Where large arrays go.
    tree: A scorer.
    chain: Its n-gram tables of orders 1, 2, ...
    is_compact: Takes the fewest bits, where otherwise it is quicker to query.
  """
  sheets = {id(sheet.table): sheet for sheet in _sheets(tree)}
  ngrams = [sheets[id(table)] for table in chain]
  done = dict(
    zip(map(id, ngrams), _trie(run, ngrams, is_compact) if ngrams else (), strict=False)
  )
  return mapped(
    tree, _is_sheet, lambda s: done.get(id(s)) or _hashed(run, s, is_compact)
  )


def _plain(run: Run, column: Any, index_N: np.ndarray | None = None) -> np.ndarray:
  """Returns a column as an array, or its entries at some places."""
  if index_N is not None:
    return arrays.frozen(piecewise.apply(run, column.__getitem__, index_N))
  if isinstance(column, np.ndarray):
    return column
  starts = range(0, max(len(column), 1), 4 * _PIECE)
  pieces = parallel.imap(lambda at: column[at : at + 4 * _PIECE], starts)
  return arrays.frozen(run.concatenate(pieces, most=column.size))


def unpacked(run: Run, tree: Any) -> Any:
  """Undoes `packed`."""
  spelled: dict[int, np.ndarray] = {}  # The n-grams of a trie's highest order so far.

  def ngrams(table: Any, order: int) -> np.ndarray:
    if order == 1:
      return _plain(run, table.word_L)[:, None]
    if order not in spelled:
      context_RxK = ngrams(table.lower, order - 1)
      start_R, word_L = _plain(run, table.start_R), _plain(run, table.word_L)

      def extend(rows: range) -> np.ndarray:
        start_N = start_R[rows.start : rows.stop + 1]
        given = np.diff(start_N), word_L[start_N[0] : start_N[-1]]
        return _extended(context_RxK[rows.start : rows.stop], *given)

      spans = parallel.spans(range(len(context_RxK)), _PIECE) or [range(0)]
      spelled.clear()
      spelled[order] = run.concatenate(
        parallel.imap(extend, spans), most=order * len(word_L)
      )
    return spelled[order]

  def unpack(sheet: Any) -> Any:
    table, row_R, link_L = sheet.table, None, None
    start_R = _plain(run, table.start_R)
    if isinstance(table, TrieTable):
      context_RxK = ngrams(table.lower, table.order - 1)
      key_R = piecewise.apply(run, fingerprints.context_keys, context_RxK)
      row_R = np.flatnonzero(
        np.diff(start_R) if table.is_row_R is None else table.is_row_R[:]
      )
      row_R = row_R[np.argsort(key_R[row_R])]
      spans = parallel.spans(range(len(row_R)), _PIECE)
      parts = parallel.imap(lambda s: table.rows_links(row_R[s.start : s.stop]), spans)
      length_R, link_L = run.columns(
        parts, np.int64, np.int64, most=table.links + table.rows
      )
      start_R = piecewise.offsets(run, length_R, start_R.dtype)
      table = LinkTable.build(
        run, _plain(run, key_R, row_R), start_R, _plain(run, table.word_L, link_L)
      )
    elif start_R is not table.start_R:
      table = LinkTable.build(run, table.key_R, start_R, _plain(run, table.word_L))
    by_row = {n: _plain(run, c, row_R) for n, c in _columns(sheet, "R").items()}
    by_link = {n: _plain(run, c, link_L) for n, c in _columns(sheet, "L").items()}
    return dataclasses.replace(sheet, table=table, **by_row, **by_link)

  return mapped(tree, _is_sheet, unpack) if is_packed(tree) else tree


def is_packed(tree: Any) -> bool:
  found = (
    column for sheet in _sheets(tree) for column in _columns(sheet, "L").values()
  )
  return any(isinstance(column, PackedColumn) for column in found)


def is_compact(tree: Any) -> bool:
  return any(isinstance(sheet.table.word_L, PackedColumn) for sheet in _sheets(tree))
