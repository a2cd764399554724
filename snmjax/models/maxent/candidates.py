"""Chooses the outcomes that each event's target competes with, and looks them up."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from snmjax.features import fingerprints
from snmjax.host import arrays
from snmjax.host.native import kernel, prefetch
from snmjax.models.maxent.problem import Problem

# Returns the int32 candidates of N targets, a row each, with the target first.
Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]

_LEAST_POOL = 1 << 16
_BAND_WIDTHS = 64 * 4 ** np.arange(8)
_AHEAD = 8


class Batches(NamedTuple):
  """S batches of B events with C candidates each, and H hits: links to a candidate.

  Attributes:
    outcome_SxBxC: The candidates. V pads a row that has fewer.
    is_event_SxB: False for the rows that pad the last batch.
    cell_SxH: Each hit's candidate, as an index into B x C. Padding is B * C.
    slot_SxH: Its weight. Padding is 0, which no link uses.
    share_SxH: For a hit on the target, 1 over its link's count; otherwise 0.
  """

  outcome_SxBxC: np.ndarray
  is_event_SxB: np.ndarray
  cell_SxH: np.ndarray
  slot_SxH: np.ndarray
  share_SxH: np.ndarray


def unigram_noise(problem: Problem, samples: int, rng: np.random.Generator) -> Draw:
  """Gives each event its own run of a shuffled copy of the text, as the paper does."""
  count_V = problem.count_K[problem.slots[0]].astype(np.int64)
  copies = -(-max(_LEAST_POOL, 2 * samples) // int(count_V.sum()))
  pool_T = np.arange(problem.outcomes, dtype=np.int32).repeat(copies * count_V)
  rng.shuffle(pool_T)
  run_TxC = np.lib.stride_tricks.sliding_window_view(pool_T, samples + 1)

  def draw(target_N: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    outcome_NxC = run_TxC[rng.integers(len(run_TxC), size=len(target_N))]
    outcome_NxC[:, 0] = target_N
    return outcome_NxC

  return draw


def whole_groups(
  problem: Problem, event_T: np.ndarray
) -> Iterator[tuple[Draw, np.ndarray]]:
  """Gives each event every outcome of its target's group.

  Yields the events in bands of groups of like size, which spares most of the padding.
  Groups share no weights, so the order of the bands is of no account.
  """
  size_G = np.bincount(problem.group_V)
  band_G = np.searchsorted(_BAND_WIDTHS, size_G).astype(np.uint8)
  band_T = band_G[problem.group_V][problem.targets(problem.text, event_T)]
  for band in np.unique(band_T):
    yield _members(problem.group_V, band_G == band), event_T[band_T == band]


def _members(group_V: np.ndarray, is_chosen_G: np.ndarray) -> Draw:
  """Returns a draw of each target's whole group, for targets in the chosen groups."""
  size_G = np.bincount(group_V)[is_chosen_G]
  is_member_GxM = np.arange(size_G.max()) < size_G[:, None]
  member_GxM = np.full(is_member_GxM.shape, len(group_V), np.int32)
  outcome_V = np.argsort(group_V, kind="stable")
  member_GxM[is_member_GxM] = outcome_V[is_chosen_G[group_V[outcome_V]]]
  place_V = (np.cumsum(is_chosen_G) - 1)[group_V]
  return lambda target_N, _: np.column_stack([target_N, member_GxM[place_V[target_N]]])


def look_up(
  problem: Problem,
  event_N: np.ndarray,
  outcome_NxC: np.ndarray,
  steps: int,
  size: int,
) -> Batches:
  """Finds the hits of up to `steps` batches of `size` distinct events, in any order."""
  width, place_N = outcome_NxC.shape[1], np.argsort(event_N)
  ascending_N = event_N[place_N]
  active = [
    _active_rows(problem, index, ascending_N, place_N)
    for index in range(1, len(problem.tables))
  ]
  rows_S = np.zeros(steps, np.int64)
  for place_F, _ in active:
    rows_S += np.bincount(place_F // size, minlength=steps)
  # Room for every candidate to hit in every row. Most of it is never paged in.
  hit_SxHx2 = np.empty((steps, int(rows_S.max()) * width + 1, 2), np.int32)
  hits_S = np.zeros(steps, np.int64)
  for index, (place_F, row_F) in enumerate(active, 1):
    table = problem.tables[index]
    _find_hits(
      hit_SxHx2,
      hits_S,
      size,
      outcome_NxC.view(np.uint32),
      place_F,
      table.start_R[row_F].astype(np.int64),
      table.start_R[row_F + 1].astype(np.int64),
      table.word_L.view(np.uint32),
      problem.slots[index].start,
      problem.outcomes,
    )
  return Batches(
    arrays.padded(outcome_NxC, steps * size).reshape(steps, size, width),
    (np.arange(steps * size) < len(event_N)).reshape(steps, size),
    *_pack(
      hit_SxHx2,
      hits_S,
      _padded_length(int(hits_S.max())),
      size * width,
      width,
      problem.count_K,
    ),
  )


def _active_rows(
  problem: Problem, index: int, event_N: np.ndarray, place_N: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
  """Returns the events' places and their rows in one table, ordered by row."""
  event_F, key_F = fingerprints.features(problem.patterns[index], problem.text, event_N)
  row_F = problem.tables[index].find_rows(key_F)
  place_F = place_N[np.searchsorted(event_N, event_F)]
  both_F = np.sort((row_F << 32 | place_F)[row_F >= 0])
  return both_F & 0xFFFFFFFF, both_F >> 32


def _padded_length(length: int) -> int:
  """Rounds up to one of four lengths an octave, since each new shape is compiled."""
  unit = 1 << max(length.bit_length() - 3, 10)
  return (length // unit + 1) * unit


@kernel
def _find_hits(
  hit_SxHx2: np.ndarray,
  hits_S: np.ndarray,
  size: int,
  outcome_NxC: np.ndarray,
  place_F: np.ndarray,
  start_F: np.ndarray,
  stop_F: np.ndarray,
  word_L: np.ndarray,
  first_slot: int,
  outcomes: int,
) -> None:
  """Appends (cell, slot) to its event's batch for each candidate that a row links to.

  A row is spread over the outcomes once for all its events, and a candidate then costs
  one cached load and no search. Rows ascend, so what earlier rows left behind lies
  below the current row's links and needs no clearing.
  """
  link_V, width = np.full(outcomes + 1, -1, np.int32), outcome_NxC.shape[1]
  for i in range(len(place_F)):
    prefetch(word_L, start_F[min(i + _AHEAD, len(place_F) - 1)])
    start = start_F[i]
    if i == 0 or start != start_F[i - 1]:
      for link in range(start, stop_F[i]):
        link_V[word_L[np.uint64(link)]] = link
    step, event = divmod(place_F[i], size)
    outcome_C, hit_Hx2 = outcome_NxC[place_F[i]], hit_SxHx2[step]
    hits = np.uint64(hits_S[step])
    for candidate in range(width):
      link = link_V[outcome_C[candidate]]
      hit_Hx2[hits, 0], hit_Hx2[hits, 1] = event * width + candidate, first_slot + link
      hits += np.uint64(link >= start)
    hits_S[step] = hits


@kernel
def _pack(
  hit_SxHx2: np.ndarray,
  hits_S: np.ndarray,
  length: int,
  cells: int,
  width: int,
  count_K: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
  """Returns the cells, slots and shares of `Batches`, padded to `length` hits."""
  shape = len(hits_S), length
  cell_SxH, slot_SxH = np.full(shape, cells, np.int32), np.zeros(shape, np.int32)
  share_SxH = np.zeros(shape, np.float32)
  is_target = np.zeros(cells, np.bool_)
  is_target[::width] = True
  for step in range(len(hits_S)):
    for hit in range(hits_S[step]):
      cell, slot = hit_SxHx2[step, hit, 0], hit_SxHx2[step, hit, 1]
      cell_SxH[step, hit], slot_SxH[step, hit] = cell, slot
      if is_target[np.uint64(cell)]:
        share_SxH[step, hit] = 1 / count_K[slot]
  return cell_SxH, slot_SxH, share_SxH
