"""A sparse matrix from features (rows) to targets, and its batched look-up."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from snmjax.host import arrays, paging, parallel
from snmjax.host.native import Int, inlined, kernel, prefetch
from snmjax.runtime import piecewise
from snmjax.runtime.run import IN_MEMORY, Run

_ROWS_PER_SLOT = 8
_PIECE_LINKS = 1 << 18  # As many as are loaded at once.
_TILE = 256  # Look-ups in flight: enough to hide the latency of memory.
_AHEAD = 16
_WINDOW = 6
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)


def offset_type_for(links: int) -> type:
  return np.uint32 if links < 2**32 else np.int64


@dataclasses.dataclass(frozen=True)
class LinkTable:
  """Where the L links of R rows are. Their values are arrays that a family keeps.

  Attributes:
    key_R: uint64 fingerprints of the rows, ascending.
    start_R: R + 1 offsets: row r has links start_R[r] to start_R[r + 1].
    word_L: int32 targets, ascending within each row.
    directory_S: The first row of each of S - 1 equal ranges of keys, and then R.
  """

  key_R: np.ndarray
  start_R: np.ndarray
  word_L: np.ndarray
  directory_S: np.ndarray

  @classmethod
  def build(
    cls, run: Run, key_R: np.ndarray, start_R: np.ndarray, word_L: np.ndarray
  ) -> "LinkTable":
    """Indexes rows that are already in order."""
    offset_type, key_R = offset_type_for(len(word_L)), arrays.frozen(key_R)
    directory_S = run.zeros(len(key_R) // _ROWS_PER_SLOT + 2, offset_type)
    _fill_directory(key_R, directory_S)
    return cls(
      key_R,
      arrays.frozen(start_R.astype(offset_type, copy=False)),
      arrays.frozen(word_L.astype(np.int32, copy=False)),
      arrays.frozen(directory_S),
    )

  @property
  def rows(self) -> int:
    return len(self.key_R)

  @property
  def links(self) -> int:
    return len(self.word_L)

  def find_rows(self, key_N: np.ndarray) -> np.ndarray:
    """Returns the row of each key, or -1."""
    over = self.key_R, self.directory_S
    return paging.read(partial(_find_rows, *over, self.start_R), over, 2**64, key_N)

  def find_links(self, row_N: np.ndarray, word_N: np.ndarray) -> np.ndarray:
    """Returns the link from each row to its int32 word, or -1. A row may be -1."""
    over = self.start_R, self.word_L
    return paging.read(partial(_find_links, *over), over, self.rows, row_N, word_N)

  def links_of(self, row_N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists every link of some rows. Returns its index into row_N, and the link."""
    start_N = np.minimum(self.start_R[row_N], self.links)
    return arrays.ranges(start_N, np.clip(self.start_R[row_N + 1], start_N, self.links))

  def span_of(self, row: int) -> slice:
    """Returns the links of one row."""
    return slice(int(self.start_R[row]), int(self.start_R[row + 1]))

  def row_lengths(self) -> np.ndarray:
    return np.diff(self.start_R)

  def row_of_links(self) -> np.ndarray:
    return np.repeat(np.arange(self.rows), self.row_lengths())

  def row_sums(self, run: Run, value_L: np.ndarray) -> np.ndarray:
    """Sums a value over each row's links, in 64 bits."""
    sum_R = run.empty(self.rows, np.float64 if value_L.dtype.kind == "f" else np.int64)
    _sum_rows(self.start_R, arrays.frozen(value_L), sum_R)
    return sum_R

  def row_spans(self, links: int = _PIECE_LINKS) -> list[range]:
    """Cuts the rows into runs of about this many links, to share among threads."""
    marks = np.arange(links, self.links, links).astype(self.start_R.dtype)
    cuts = sorted({0, *np.searchsorted(self.start_R, marks).tolist(), self.rows})
    return list(map(range, cuts, cuts[1:]))

  def in_pieces(self, row_N: np.ndarray) -> list[np.ndarray]:
    """Cuts the indices of row_N into runs whose links are few enough to load."""
    length_N = self.start_R[row_N + 1].astype(np.int64) - self.start_R[row_N]
    return piecewise.runs(length_N, _PIECE_LINKS)

  def part(self, rows: range) -> tuple["LinkTable", slice]:
    """Returns some consecutive rows as a table of their own, and their links."""
    start_R = self.start_R[rows.start : rows.stop + 1]
    links = slice(int(start_R[0]), int(start_R[-1]))
    key_R = self.key_R[rows.start : rows.stop]
    return LinkTable.build(
      IN_MEMORY, key_R, start_R - start_R[0], self.word_L[links]
    ), links

  def select(self, run: Run, keep_L: np.ndarray) -> tuple["LinkTable", np.ndarray]:
    """Returns the table of the kept links, and a mask of the rows that remain."""

    def select_rows(rows: range) -> tuple[np.ndarray, ...]:
      part, links = self.part(rows)
      length_R = part.row_sums(IN_MEMORY, keep_L[links].view(np.uint8)).astype(
        np.uint32
      )
      keep_R = length_R > 0
      return part.key_R[keep_R], length_R[keep_R], part.word_L[keep_L[links]], keep_R

    parts = parallel.imap(select_rows, self.row_spans())
    key_R, length_R, word_L, keep_R = run.columns(
      parts, np.uint64, np.uint32, np.int32, bool, most=self.rows + self.links
    )
    start_R = piecewise.offsets(run, length_R, offset_type_for(len(word_L)))
    return LinkTable.build(run, key_R, start_R, word_L), keep_R


@kernel
def _fill_directory(key_R: np.ndarray, directory_S: np.ndarray) -> None:
  slots = np.uint64(len(directory_S) - 1)
  for row in range(len(key_R)):
    directory_S[(((key_R[row] >> _HALF) * slots) >> _HALF) + np.uint64(1)] = row + 1
  for slot in range(1, len(directory_S)):
    directory_S[slot] = max(directory_S[slot], directory_S[slot - 1])


@inlined
def guess_row(directory_S: np.ndarray, rows: int, key: Any) -> Int:
  """Interpolates within a key's slot. Keys are uniform, so this is a row or two off."""
  scaled = (key >> _HALF) * np.uint64(len(directory_S) - 1)
  slot = scaled >> _HALF
  first = np.uint64(directory_S[slot])
  length = np.uint64(directory_S[slot + np.uint64(1)]) - first
  row = first + (((scaled & _LOW_HALF) * length) >> _HALF)
  return np.int64(min(row, np.uint64(rows - 1)))


@inlined
def settle_row(key_R: np.ndarray, row: int, key: Any) -> int:
  """Walks from a guess to the key's row, or returns -1."""
  if len(key_R) >= _WINDOW:  # Counting smaller keys nearby has no branch to mispredict.
    first = row = min(max(row - _WINDOW // 2, 0), len(key_R) - _WINDOW)
    for step in range(_WINDOW - 1):
      row += key_R[np.uint64(first + step)] < key
  while key_R[np.uint64(row)] > key and row > 0:
    row -= 1
  while key_R[np.uint64(row)] < key and row < len(key_R) - 1:
    row += 1
  return row if key_R[np.uint64(row)] == key else -1


@kernel
def _find_rows(
  key_R: np.ndarray, directory_S: np.ndarray, start_R: np.ndarray, key_N: np.ndarray
) -> np.ndarray:
  """A pipeline: each stage asks memory for what the next one will need."""
  row_N = np.full(len(key_N), -1, np.int64)
  slots, size = np.uint64(len(directory_S) - 1), len(key_N) if len(key_R) else 0
  for i in range(-2 * _AHEAD, size):
    if i + 2 * _AHEAD < size:
      key = key_N[np.uint64(i + 2 * _AHEAD)]
      prefetch(directory_S, np.int64(((key >> _HALF) * slots) >> _HALF))
    if 0 <= i + _AHEAD < size:
      soon = np.uint64(i + _AHEAD)
      row_N[soon] = guess_row(directory_S, len(key_R), key_N[soon])
      prefetch(key_R, row_N[soon] - _WINDOW // 2)
      prefetch(key_R, row_N[soon] + _WINDOW // 2 - 1)
    if i >= 0:
      now = np.uint64(i)
      row_N[now] = settle_row(key_R, row_N[now], key_N[now])
      prefetch(start_R, row_N[now])
  return row_N


@kernel
def _find_links(
  start_R: np.ndarray, word_L: np.ndarray, row_N: np.ndarray, word_N: np.ndarray
) -> np.ndarray:
  """Runs a tile of binary searches in lockstep, so that their cache misses overlap."""
  link_N = np.full(len(row_N), -1, np.int64)
  length, searching = np.empty(_TILE, np.int64), np.empty(_TILE + 1, np.uint64)
  for first in range(0, len(row_N), _TILE):
    row, word = row_N[first : first + _TILE], word_N[first : first + _TILE]
    link, active = link_N[first : first + _TILE], np.uint64(0)
    for i in range(len(row)):
      prefetch(start_R, row[i])
    for i in range(len(row)):
      if row[i] < 0:
        continue
      start = np.int64(start_R[np.uint64(row[i])])
      stop: Int = min(np.int64(start_R[np.uint64(row[i] + 1)]), len(word_L))
      if 0 <= start < stop:  # Offsets are checked because a file may be damaged.
        # Targets are distinct and ascending, so word w is among the first w + 1.
        link[i], length[i] = start, min(stop - start, word[i] + 1)
        prefetch(word_L, start + (length[i] >> 1))
        searching[active] = i
        active += np.uint64(length[i] > 1)
    while active:
      remaining, active = active, np.uint64(0)
      for j in range(remaining):
        k = searching[j]
        half = length[k] >> 1
        link[k] += half * (word_L[np.uint64(link[k] + half)] <= word[k])
        length[k] -= half
        prefetch(word_L, link[k] + (length[k] >> 1))
        searching[active] = k
        active += np.uint64(length[k] > 1)
    for i in range(len(row)):
      if link[i] >= 0:
        link[i] |= -np.int64(word_L[np.uint64(link[i])] != word[i])
  return link_N


@kernel
def _sum_rows(start_R: np.ndarray, value_L: np.ndarray, sum_R: np.ndarray) -> None:
  for row in range(len(sum_R)):
    sum_R[row] = 0
    for link in range(start_R[row], start_R[row + 1]):
      sum_R[row] += value_L[link]
