"""Reads an n-gram table as matrices, one for each context of the order below."""

import dataclasses
from typing import NamedTuple

import numpy as np

from snmjax import arrays
from snmjax.counts.table import Table
from snmjax.features import fingerprints


class Cells(NamedTuple):
  """The N non-zeros of some slices, ordered by slice and then by row."""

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

  table: Table
  lower: Table
  slice_R: np.ndarray
  member_R: np.ndarray
  first_S: np.ndarray
  cells_S: np.ndarray

  @classmethod
  def of(cls, table: Table, lower: Table, context_RxK: np.ndarray) -> "Slices":
    """Groups a table's rows, given their words from the oldest on."""
    slice_R = lower.find_rows(fingerprints.context_keys(context_RxK[:, 1:]))
    return cls(
      table,
      lower,
      slice_R,
      np.argsort(slice_R, kind="stable"),
      arrays.offsets(np.bincount(slice_R, minlength=lower.rows)),
      np.bincount(slice_R, table.row_lengths(), lower.rows).astype(np.int64),
    )

  def rows(self, slice_B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lists some slices' rows: the index into slice_B, place there, and table row."""
    first_B = self.first_S[slice_B]
    owner_I, member_I = arrays.ranges(first_B, self.first_S[slice_B + 1])
    return owner_I, member_I - first_B[owner_I], self.member_R[member_I]

  def cells(self, slice_B: np.ndarray) -> Cells:
    owner_I, place_I, row_I = self.rows(slice_B)
    index_N, link_N = self.table.links_of(row_I)
    owner_N = owner_I[index_N]
    slice_N = slice_B[owner_N]
    below_N = self.lower.find_links(slice_N, self.table.word_L[link_N])
    column_N = below_N - self.lower.start_R[slice_N]
    return Cells(owner_N, place_I[index_N], column_N, link_N)

  def shape(self, slice_B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the numbers of rows and of columns."""
    start_S = self.lower.start_R
    columns_B = (start_S[slice_B + 1] - start_S[slice_B]).astype(np.int64)
    return self.first_S[slice_B + 1] - self.first_S[slice_B], columns_B
