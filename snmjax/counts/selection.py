"""Takes some rows or links of a table that may be larger than memory."""

import numpy as np

from snmjax import parallel, piecewise, workspace
from snmjax.counts.table import Table

_PIECE_LINKS = 1 << 18


def in_pieces(table: Table, row_N: np.ndarray) -> list[np.ndarray]:
  """Cuts the indices of row_N into runs whose links are few enough to load at once."""
  length_N = table.start_R[row_N + 1].astype(np.int64) - table.start_R[row_N]
  return piecewise.runs(length_N, _PIECE_LINKS)


def select(table: Table, keep_L: np.ndarray) -> tuple[Table, np.ndarray]:
  """`Table.select`, a run of rows at a time."""

  def select_rows(rows: range) -> tuple[np.ndarray, ...]:
    part, links = table.part(rows)
    kept, keep_R = part.select(keep_L[links])
    return kept.key_R, kept.row_lengths(), kept.word_L, keep_R

  parts = parallel.imap(select_rows, table.row_spans())
  key_R, length_R, word_L, keep_R = workspace.columns(
    parts, np.uint64, np.uint32, np.int32, bool, most=table.links
  )
  start_R = piecewise.offsets(length_R, np.uint32 if len(word_L) < 2**32 else np.int64)
  return Table.build(key_R, start_R, word_L), keep_R
