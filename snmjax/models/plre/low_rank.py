"""Approximates every slice of a table at low rank: Parikh et al., Algorithm 2."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.host import arrays, parallel
from snmjax.host.native import kernel
from snmjax.models.plre import nmf
from snmjax.models.plre.model import Term
from snmjax.models.plre.slices import Slices
from snmjax.runtime import devices, piecewise
from snmjax.runtime.run import Run

# Gives the matrix's value at each of some links.
Values = Callable[[np.ndarray], np.ndarray]

_CHUNK_CELLS = 1 << 12
_BATCH_CELLS = 1 << 13
_CLOSED_FORM_CELLS = 1 << 18
_SLICES_AT_ONCE = 1 << 18
# Factorising this many cells of padding takes as long as compiling one more shape.
_PADDING_PER_SHAPE = 1 << 17


class SliceBatch(NamedTuple):
  """Slices to factorise at once, and the sizes that they are padded to."""

  slice_B: np.ndarray
  matrices: int
  chunks: int
  chunk_cells: int
  rows: int
  columns: int
  rank: int

  @property
  def memory(self) -> int:
    """The bytes that it takes to factorise: two copies of entries, four of factors."""
    cells = self.chunks * self.chunk_cells
    return self.matrices * (24 * cells + 16 * (self.rows + self.columns) * self.rank)


class Solved(NamedTuple):
  """Some slices' vectors, end to end: those of their rows, and of their columns."""

  slice_B: np.ndarray
  left_F: np.ndarray
  right_G: np.ndarray


def _slice_runs(slices: Slices) -> Iterator[np.ndarray]:
  for span in parallel.spans(range(slices.lower.rows), _SLICES_AT_ONCE):
    yield np.arange(span.start, span.stop)


def slice_ranks(run: Run, slices: Slices, rank: int, cells_per_rank: int) -> np.ndarray:
  """Returns each slice's rank. A small one, at full rank, would smooth nothing."""

  def ranks(slice_B: np.ndarray) -> np.ndarray:
    supported_B = np.minimum(-(-slices.cells_S[slice_B] // cells_per_rank), rank)
    return np.minimum(np.minimum(*slices.shape(slice_B)), supported_B).astype(np.int16)

  return run.concatenate(map(ranks, _slice_runs(slices)), np.int16)


def rank_one_runs(slices: Slices, rank_S: np.ndarray) -> Iterator[np.ndarray]:
  for slice_B in _slice_runs(slices):
    if len(simple_B := slice_B[rank_S[slice_B] == 1]):
      runs = piecewise.runs(slices.cells_S[simple_B], _CLOSED_FORM_CELLS)
      yield from map(simple_B.take, runs)


def batches(run: Run, slices: Slices, rank_S: np.ndarray) -> Iterator[SliceBatch]:
  """Groups the slices of rank 2 or more into few shapes, from the largest down."""
  waiting_G = np.flatnonzero(piecewise.apply(run, lambda rank_B: rank_B > 1, rank_S))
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
      yield SliceBatch(slice_B, matrices, chunks, -(-cells // chunks), *sizes)


def padded_entries(slices: Slices, values: Values, batch: SliceBatch) -> nmf.Entries:
  shape = batch.matrices, batch.chunks, devices.divisible(batch.chunk_cells)
  entries = nmf.Entries(*(np.zeros(shape, t) for t in (np.int32, np.int32, np.float32)))
  first_B, done = arrays.offsets(slices.cells_S[batch.slice_B]), 0
  for owner_N, row_N, column_N, link_N in slices.cells(batch.slice_B):
    place_N = done + np.arange(len(link_N)) - first_B[owner_N]
    done += len(link_N)
    place_N += owner_N * shape[1] * shape[2]
    for padded, value_N in zip(entries, (row_N, column_N, values(link_N)), strict=True):
      padded.put(place_N, value_N)
  return entries


def random_start(batch: SliceBatch, rank_S: np.ndarray, seed: int) -> nmf.Factors:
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


@dataclasses.dataclass(frozen=True)
class _Solver:
  """Pure functions from slices to their factors, which any worker can run."""

  slices: Slices
  values: Values
  scale_R: np.ndarray
  rank_S: np.ndarray
  config: ConfigDict

  def rank_one(self, slice_B: np.ndarray) -> Solved:
    """The best product is that of the row sums and the column sums, over the total."""
    rows_B, columns_B = self.slices.shape(slice_B)
    row_start_B, column_start_B = arrays.offsets(rows_B), arrays.offsets(columns_B)
    sum_I, sum_J = np.zeros(row_start_B[-1]), np.zeros(column_start_B[-1])
    for owner_N, row_N, column_N, link_N in self.slices.cells(slice_B):
      value_N = self.values(link_N)
      sum_I += np.bincount(row_start_B[owner_N] + row_N, value_N, len(sum_I))
      sum_J += np.bincount(column_start_B[owner_N] + column_N, value_N, len(sum_J))
    sum_I *= self.scale_R[self.slices.rows(slice_B)[2]]
    sum_J /= np.add.reduceat(sum_J, column_start_B[:-1]).repeat(columns_B)
    return Solved(slice_B, sum_I.astype(np.float32), sum_J.astype(np.float32))

  def factorized(self, batch: SliceBatch) -> Solved:
    slices, settings = self.slices, self.config.nmf
    entries = padded_entries(slices, self.values, batch)
    start = random_start(batch, self.rank_S, self.config.seed)
    with devices.turn():
      factors = nmf.factorize(
        devices.split(entries, axis=2),
        start,
        settings.steps,
        settings.beta,
        devices.count(),
      )
      left_BxIxK, right_BxJxK = map(np.asarray, factors)
    lefts, rights = [], []
    for b, (s, rows, columns) in enumerate(
      zip(batch.slice_B, *slices.shape(batch.slice_B), strict=True)
    ):
      row_I, rank = slices.member_R[slices.first_S[s] :][:rows], self.rank_S[s]
      sum_I = np.zeros(rows)
      for row_N, value_N in zip(entries.row_CxN[b], entries.value_CxN[b], strict=True):
        np.add.at(sum_I, row_N, value_N.astype(np.float64))
      # Long float32 sums drift; the model must sum to one whatever the corpus's size.
      sum_I *= self.scale_R[row_I]
      lefts.append(_summing_to(left_BxIxK[b, :rows, :rank], sum_I))
      rights.append(_summing_to(right_BxJxK[b, :columns, :rank].T, 1.0).T)
    return Solved(
      batch.slice_B, np.concatenate(lefts, None), np.concatenate(rights, None)
    )


@kernel
def _scatter(
  value_F: np.ndarray, start_R: np.ndarray, row_I: np.ndarray, value_N: np.ndarray
) -> None:
  """Writes the vectors of some rows, given end to end."""
  done = 0
  for row in row_I:
    for place in range(start_R[row], start_R[row + 1]):
      value_F[place] = value_N[done]
      done += 1


def approximate(
  run: Run,
  slices: Slices,
  values: Values,
  scale_R: np.ndarray,
  power: float,
  rank: int,
  config: ConfigDict,
) -> Term:
  """Returns the slices at `rank` or below, each row multiplied by its scale."""
  rank_S = slice_ranks(run, slices, rank, config.nmf.cells_per_rank)
  left_start_R = piecewise.offsets(
    run, piecewise.apply(run, rank_S.take, slices.slice_R)
  )
  start_S = slices.lower.start_R
  right_start_S = piecewise.offsets(
    run,
    piecewise.apply(
      run, lambda k, a, b: k * (b - a), rank_S, start_S[:-1], start_S[1:]
    ),
  )
  left_F = run.empty(left_start_R[-1], np.float32)
  right_G = run.empty(right_start_S[-1], np.float32)
  solver = _Solver(slices, values, scale_R, rank_S, config)
  plan = list(batches(run, slices, rank_S))
  if plan and not run.cluster:
    size = max(batch.memory for batch in plan)
    run.reserve(size, "PLRE's largest slice", "lower config.ranks")
  factorized = run.imap(solver.factorized, plan)
  for solved in itertools.chain(
    run.imap(solver.rank_one, rank_one_runs(slices, rank_S)),
    progress.track(factorized, "Factorising", "batch", len(plan)),
  ):
    _scatter(left_F, left_start_R, slices.rows(solved.slice_B)[2], solved.left_F)
    _scatter(right_G, right_start_S, solved.slice_B, solved.right_G)
  left_start_R, right_start_S = map(
    functools.partial(piecewise.narrow, run), (left_start_R, right_start_S)
  )
  stored = left_start_R, left_F, right_start_S, right_G
  return Term(power, rank, *map(arrays.frozen, stored))


def _summing_to(value_IxK: np.ndarray, sum_I: np.ndarray | float) -> np.ndarray:
  found_I = np.maximum(value_IxK.sum(axis=1, dtype=np.float64), 1e-30)
  return value_IxK * (sum_I / found_I).astype(np.float32)[:, None]
