"""Approximates every slice of a table at low rank: Parikh et al., Algorithm 2."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from snmjax import arrays, parallel, progress, workspace
from snmjax.models.plre import nmf
from snmjax.models.plre.model import Term
from snmjax.models.plre.slices import Slices

# Gives the matrix's value at each of some links.
Values = Callable[[np.ndarray], np.ndarray]

_CHUNK_CELLS = 1 << 12
_BATCH_CELLS = 1 << 13
_CLOSED_FORM_CELLS = 1 << 18
# Factorising this many cells of padding takes as long as compiling one more shape.
_PADDING_PER_SHAPE = 1 << 17


class Batch(NamedTuple):
  """Slices to factorise at once, and the sizes that they are padded to."""

  slice_B: np.ndarray
  matrices: int
  chunks: int
  chunk_cells: int
  rows: int
  columns: int
  rank: int


def slice_ranks(slices: Slices, rank: int, cells_per_rank: int) -> np.ndarray:
  """Returns each slice's rank. A small one, at full rank, would smooth nothing."""
  rows_S, columns_S = slices.shape(np.arange(slices.lower.rows))
  supported_S = -(-slices.cells_S // cells_per_rank)
  return np.minimum(np.minimum(rows_S, columns_S), np.minimum(supported_S, rank))


def batches(slices: Slices, rank_S: np.ndarray) -> Iterator[Batch]:
  """Groups the slices of rank 2 or more into few shapes, from the largest down."""
  waiting_G = np.flatnonzero(rank_S > 1)
  waiting_G = waiting_G[np.argsort(-slices.cells_S[waiting_G], kind="stable")]
  while len(waiting_G):
    cells = int(slices.cells_S[waiting_G[0]])
    padding_G = np.cumsum(cells - slices.cells_S[waiting_G])
    group_G, waiting_G = np.split(
      waiting_G, [int(np.sum(padding_G <= _PADDING_PER_SHAPE))]
    )
    chunks = -(-cells // _CHUNK_CELLS)
    matrices = min(len(group_G), max(_BATCH_CELLS // cells, 1))
    sizes = [int(size_G.max()) for size_G in (*slices.shape(group_G), rank_S[group_G])]
    for first in range(0, len(group_G), matrices):
      slice_B = group_G[first : first + matrices]
      yield Batch(slice_B, matrices, chunks, -(-cells // chunks), *sizes)


def padded_entries(slices: Slices, values: Values, batch: Batch) -> nmf.Entries:
  cells = slices.cells(batch.slice_B)
  length = batch.chunks * batch.chunk_cells
  length_B = arrays.padded(slices.cells_S[batch.slice_B], batch.matrices)
  is_cell_BxM = np.arange(length) < length_B[:, None]

  def padded(value_N: np.ndarray, dtype: type) -> np.ndarray:
    value_BxM: np.ndarray = np.zeros(is_cell_BxM.shape, dtype)
    value_BxM[is_cell_BxM] = value_N
    return value_BxM.reshape(batch.matrices, batch.chunks, batch.chunk_cells)

  return nmf.Entries(
    padded(cells.row_N, np.int32),
    padded(cells.column_N, np.int32),
    padded(values(cells.link_N), np.float32),
  )


def random_start(batch: Batch, rank_S: np.ndarray, seed: int) -> nmf.Factors:
  """Returns positive factors, but for the components past each slice's own rank."""
  rng = np.random.default_rng([seed, batch.slice_B[0]])
  rank_B = arrays.padded(rank_S[batch.slice_B], batch.matrices)
  is_used_Bx1xK = np.arange(batch.rank) < rank_B[:, None, None]

  def factor(size: int) -> np.ndarray:
    value_BxIxK = rng.random((batch.matrices, size, batch.rank), np.float32)
    value_BxIxK += 0.01
    value_BxIxK **= 4  # Components that start alike take many steps to part.
    value_BxIxK *= is_used_Bx1xK
    return value_BxIxK

  return nmf.Factors(factor(batch.rows), factor(batch.columns))


def approximate(
  slices: Slices,
  values: Values,
  scale_R: np.ndarray,
  power: float,
  rank: int,
  config: ConfigDict,
) -> Term:
  """Returns the slices at `rank` or below, each row multiplied by its scale."""
  rank_S = slice_ranks(slices, rank, config.nmf.cells_per_rank)
  left_start_R = arrays.offsets(rank_S[slices.slice_R])
  right_start_S = arrays.offsets(rank_S * slices.lower.row_lengths())
  left_F = workspace.empty(left_start_R[-1], np.float32)
  right_G = workspace.empty(right_start_S[-1], np.float32)

  def solve_rank_one(slice_B: np.ndarray) -> None:
    """The best product is that of the row sums and the column sums, over the total."""
    cells = slices.cells(slice_B)
    value_N = values(cells.link_N)
    rows_B, columns_B = slices.shape(slice_B)
    _, _, row_I = slices.rows(slice_B)
    sum_I = np.bincount(arrays.offsets(rows_B)[cells.owner_N] + cells.row_N, value_N)
    left_F[left_start_R[row_I]] = sum_I * scale_R[row_I]
    value_N /= np.bincount(cells.owner_N, value_N)[cells.owner_N]
    _, place_J = arrays.ranges(right_start_S[slice_B], right_start_S[slice_B + 1])
    column_N = arrays.offsets(columns_B)[cells.owner_N] + cells.column_N
    right_G[place_J] = np.bincount(column_N, value_N, len(place_J))

  def solve(batch: Batch) -> None:
    entries = padded_entries(slices, values, batch)
    start = random_start(batch, rank_S, config.seed)
    factors = nmf.factorize(entries, start, config.nmf.steps, config.nmf.beta)
    left_BxIxK, right_BxJxK = map(np.asarray, factors)
    for b, (s, rows, columns) in enumerate(
      zip(batch.slice_B, *slices.shape(batch.slice_B), strict=True)
    ):
      row_I = slices.member_R[slices.first_S[s] :][:rows]
      sum_I = np.bincount(entries.row_CxN[b].ravel(), entries.value_CxN[b].ravel())
      # Long float32 sums drift; the model must sum to one whatever the corpus's size.
      left_IxK = _summing_to(left_BxIxK[b, :rows, : rank_S[s]], sum_I * scale_R[row_I])
      right_KxJ = _summing_to(right_BxJxK[b, :columns, : rank_S[s]].T, 1.0)
      left_F[left_start_R[row_I, None] + np.arange(rank_S[s])] = left_IxK
      right_G[right_start_S[s] : right_start_S[s + 1]] = right_KxJ.T.ravel()

  simple_B = np.flatnonzero(rank_S == 1)
  piece_B = np.cumsum(slices.cells_S[simple_B]) // _CLOSED_FORM_CELLS
  if len(simple_B):
    parallel.run(
      solve_rank_one, np.split(simple_B, np.flatnonzero(np.diff(piece_B)) + 1)
    )
  plan = list(batches(slices, rank_S))
  for _ in progress.track(
    parallel.imap(solve, plan), "Factorising", "batch", len(plan)
  ):
    pass
  stored = (arrays.narrow(left_start_R), left_F, arrays.narrow(right_start_S), right_G)
  return Term(power, rank, *map(arrays.frozen, stored))


def _summing_to(value_IxK: np.ndarray, sum_I: np.ndarray | float) -> np.ndarray:
  found_I = np.maximum(value_IxK.sum(axis=1, dtype=np.float64), 1e-30)
  return value_IxK * (sum_I / found_I).astype(np.float32)[:, None]
