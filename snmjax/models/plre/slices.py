"""Reads an n-gram table as matrices, one for each context of the order below."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snmjax.counts.table import LinkTable
from snmjax.features import fingerprints
from snmjax.host import arrays
from snmjax.host.native import kernel
from snmjax.runtime import piecewise
from snmjax.runtime.run import Run


class Cells(NamedTuple):
  """N non-zeros of some slices, in whole rows, ordered by slice and then by row."""

  owner_N: np.ndarray  # Which of the slices that were asked for.
  row_N: np.ndarray  # Rows and columns count from 0 in each slice.
  column_N: np.ndarray
  link_N: np.ndarray


@dataclasses.dataclass(frozen=True)
class Slices:
  """The S slices of a table with R rows.

  Slice s is row s of the lower table, a context h'. Its rows are the contexts that add
  an older word to h', and its columns are the links of h'.

  Attributes:
    table: The n-grams.
    lower: The table of the order below.
    slice_R: The slice of each row.
    member_R: The rows, ordered by slice.
    first_S: S + 1 offsets into member_R.
    cells_S: The number of non-zeros of each slice.
  """

  table: LinkTable
  lower: LinkTable
  slice_R: np.ndarray
  member_R: np.ndarray
  first_S: np.ndarray
  cells_S: np.ndarray

  @classmethod
  def of(
    cls, run: Run, table: LinkTable, lower: LinkTable, context_RxK: np.ndarray
  ) -> "Slices":
    """Groups a table's rows, given their words from the oldest on."""
    slice_R = piecewise.apply(
      run,
      lambda words_NxK: lower.find_rows(fingerprints.context_keys(words_NxK[:, 1:])),
      context_RxK,
    )
    member_R, first_S, cells_S = (
      run.empty(size, np.int64) for size in (table.rows, lower.rows + 1, lower.rows)
    )
    _group(table.start_R, slice_R, member_R, first_S, cells_S)
    return cls(table, lower, slice_R, member_R, first_S, cells_S)

  def rows(self, slice_B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lists some slices' rows: the index into slice_B, place there, and table row."""
    first_B = self.first_S[slice_B]
    owner_I, member_I = arrays.ranges(first_B, self.first_S[slice_B + 1])
    return owner_I, member_I - first_B[owner_I], self.member_R[member_I]

  def cells(self, slice_B: np.ndarray) -> Iterator[Cells]:
    """Yields some slices' cells in pieces: the bigrams are all one slice."""
    owner_I, place_I, row_I = self.rows(slice_B)
    for some_I in self.table.in_pieces(row_I):
      index_N, link_N = self.table.links_of(row_I[some_I])
      index_N += some_I[0]
      owner_N = owner_I[index_N]
      slice_N = slice_B[owner_N]
      below_N = self.lower.find_links(slice_N, self.table.word_L[link_N])
      column_N = below_N - self.lower.start_R[slice_N]
      yield Cells(owner_N, place_I[index_N], column_N, link_N)

  def shape(self, slice_B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of rows and of columns."""
    start_S = self.lower.start_R
    columns_B = (start_S[slice_B + 1] - start_S[slice_B]).astype(np.int64)
    return self.first_S[slice_B + 1] - self.first_S[slice_B], columns_B


@kernel
def _group(
  start_R: np.ndarray,
  slice_R: np.ndarray,
  member_R: np.ndarray,
  first_S: np.ndarray,
  cells_S: np.ndarray,
) -> None:
  """Fills the last three by a stable counting sort of the rows."""
  first_S[:], cells_S[:] = 0, 0
  for row in range(len(slice_R)):
    first_S[slice_R[row]] += 1
    cells_S[slice_R[row]] += start_R[row + 1] - start_R[row]
  for s in range(1, len(first_S)):
    first_S[s] += first_S[s - 1]
  for row in range(len(slice_R) - 1, -1, -1):
    first_S[slice_R[row]] -= 1
    member_R[first_S[slice_R[row]]] = row
