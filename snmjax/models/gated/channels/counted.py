"""Channels from a count table.

A row splits into distributions over its T targets. With c a link's count, n its number
of distinct words to the left, and b the number of blocks of text that hold it:

  u = 1 / T    c = (c - 1) / sum (c - 1)    and likewise n and b

Every smoothing by discounts is some mixture of these. A channel whose total is 0 is
masked.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snmjax.counts import builder
from snmjax.counts.builder import Counts
from snmjax.counts.table import LinkTable
from snmjax.errors import Error
from snmjax.features.pattern import Pattern
from snmjax.host import arrays, paging
from snmjax.host.native import Int, inlined, kernel, prefetch
from snmjax.models import sums
from snmjax.models.gated.channels.expert import Evidence, Expert, Scene
from snmjax.models.gated.channels.kind import ChannelKind, Entry, Materials
from snmjax.runtime.run import Run

STATISTICS = "cnb"
_AHEAD = 16


class _Rows(NamedTuple):
  query_F: np.ndarray
  row_F: np.ndarray
  sharers_KxN: np.ndarray | None  # For a tied skip, the rows in each channel's mean.


@dataclasses.dataclass(frozen=True)
class Counted(Expert):
  """One table's channels. A tied skip fires several rows, and gives their mean.

  Attributes:
    pattern: What makes a row.
    source: The training file that was counted, from 0, or None for all of them.
    statistics: Which of c, n and b it has: J letters. It always has u.
    table: The rows and links.
    excess_LxJ: Each statistic of each link, less one.
    row_RxS: Each row's J totals, then its count and its largest link's count.
    whole_RxK: If links were pruned, each row's T and J totals as they were before.
  """

  pattern: Pattern
  source: int | None
  statistics: str
  table: LinkTable
  excess_LxJ: np.ndarray
  row_RxS: np.ndarray
  whole_RxK: np.ndarray | None = None

  @classmethod
  def of(
    cls, run: Run, pattern: Pattern, source: int | None, statistics: str, counts: Counts
  ) -> "Counted":
    def summarise(shard: Counts) -> tuple[np.ndarray, np.ndarray]:
      named: dict[str, Any] = {
        "c": shard.count_L,
        "n": shard.distinct_L,
        "b": shard.blocks_L,
      }
      excess_LxJ = np.empty((shard.table.links, len(statistics)), np.int64)
      for j, letter in enumerate(statistics):
        excess_LxJ[:, j] = named[letter]
      excess_LxJ -= 1
      start_R = shard.table.start_R.astype(np.int64)
      count_L = shard.count_L.astype(np.int64)
      row_RxS = _row_totals(start_R, excess_LxJ, count_L)
      return arrays.narrow(excess_LxJ), arrays.narrow(row_RxS)

    shards = map(counts.part, counts.table.row_spans(1 << 16) or [range(0)])
    # Starting from 16 bits keeps down the number of kernels to compile.
    excess_L, row_RxS = run.columns(
      run.imap(summarise, shards), np.uint16, np.uint16, most=5 * counts.table.links
    )
    excess_LxJ = excess_L.reshape(counts.table.links, len(statistics))
    return cls(pattern, source, statistics, counts.table, excess_LxJ, row_RxS)

  @property
  def name(self) -> str:
    return sums.table_name(self.pattern, self.source)

  @property
  def channels(self) -> list[str]:
    return ["u", *self.statistics]

  @property
  def inputs(self) -> int:
    return len(self.statistics) + 4 + (self.pattern.slide is not None)

  @property
  def target_classes(self) -> int:
    return self.pattern.target_classes

  @property
  def context_words(self) -> int:
    return self.pattern.context_words

  @property
  def history(self) -> int:
    return self.pattern.history

  @property
  def parameters(self) -> int:
    return self.excess_LxJ.size + self.row_RxS.size

  def observe(self, scene: Scene, out: Evidence) -> _Rows:
    query_F, _, key_F, target_F = scene.active(self.pattern)
    row_F = self.table.find_rows(key_F)
    link_F = self.table.find_links(row_F, target_F)
    is_tied = self.pattern.slide is not None
    each, column_F = out, query_F
    if is_tied:
      each = Evidence.zeros(len(out.prob_KxN), self.inputs, len(row_F))
      column_F = np.arange(len(row_F))
    stats = self.table.start_R, self.excess_LxJ, self.row_RxS
    for some in paging.windows(stats, self.table.rows, row_F):
      _observe(*stats, row_F[some], link_F[some], column_F[some], *each)
    if self.whole_RxK is not None:
      self._recall_pruned(row_F, column_F, each)
    counts_SxN = each.input_IxN[: len(self.statistics) + 2]
    counts_SxN += 1
    np.log(counts_SxN, out=counts_SxN)
    return _Rows(query_F, row_F, _pool(query_F, *each, *out) if is_tied else None)

  def _recall_pruned(
    self, row_F: np.ndarray, column_F: np.ndarray, out: Evidence
  ) -> None:
    """Shows the gate each row as it was, and how much of each channel is left."""
    assert self.whole_RxK is not None
    column_M, width = column_F[row_F >= 0], len(self.channels)
    whole_KxM = self.whole_RxK[row_F[row_F >= 0]].T.astype(np.float32)
    out.live_KxN[:, column_M] = out.input_IxN[:width, column_M] / np.maximum(
      whole_KxM, 1
    )
    out.input_IxN[:width, column_M] = whole_KxM
    out.input_IxN[width + 1, column_M] = whole_KxM[0] / out.input_IxN[width, column_M]

  def spread(self, notes: _Rows, weight_KxN: np.ndarray, total_V: np.ndarray) -> None:
    if notes.sharers_KxN is not None:
      weight_KxN = weight_KxN / np.maximum(notes.sharers_KxN, 1)
    stats = self.table.start_R, self.excess_LxJ, self.row_RxS
    _spread(*stats, self.table.word_L, notes.row_F, notes.query_F, weight_KxN, total_V)


def _statistics(_: Pattern, words: Sequence[str]) -> tuple[str, ...]:
  if not set(words) <= {"u", *STATISTICS}:
    raise Error("the channels of a count table are u, c, n and b.")
  return tuple(letter for letter in STATISTICS if letter in words)


def count(run: Run, entry: Entry, given: Materials) -> Counted:
  pattern, statistics, classes = entry.pattern, "".join(entry.settings), given.classes
  given_V, wanted = classes[max(classes)] if entry.is_within else None, None
  if (text := given.only_for) is not None:
    wanted = Scene(text, range(len(text)), classes, given_V).active(pattern).key_F
  span = None if entry.source is None else given.sources[entry.source]
  witness = builder.word_to_the_left(pattern) if "n" in statistics else None
  blocks = given.block_events if "b" in statistics else 0
  counts = builder.count(
    run, pattern, given.text, span, classes, witness, blocks, given_V, wanted
  )
  return Counted.of(run, pattern, entry.source, statistics, counts)


COUNTS = ChannelKind("counts", {"channels": Counted}, count, _statistics)


@kernel
def _row_totals(
  start_R: np.ndarray, excess_LxJ: np.ndarray, count_L: np.ndarray
) -> np.ndarray:
  width = excess_LxJ.shape[1]
  row_RxS = np.zeros((len(start_R) - 1, width + 2), np.int64)
  for row in range(len(row_RxS)):
    for link in range(np.uint64(start_R[row]), np.uint64(start_R[row + 1])):
      for j in range(width):
        row_RxS[row, j] += excess_LxJ[link, j]
      row_RxS[row, width] += count_L[link]
      row_RxS[row, width + 1] = max(row_RxS[row, width + 1], count_L[link])
  return row_RxS


@inlined
def report_row(
  start_R: np.ndarray,
  row_RxS: np.ndarray,
  row: Int,
  at: Int,
  live_KxN: np.ndarray,
  input_IxN: np.ndarray,
) -> None:
  """The inputs are each channel's total, the count C, T / C and the top share."""
  width, one = row_RxS.shape[1] - 2, np.float32(1)
  targets = max(np.float32(start_R[np.uint64(row) + np.uint64(1)] - start_R[row]), one)
  live_KxN[0, at], input_IxN[0, at] = 1, targets
  for j in range(width):
    live_KxN[j + 1, at], input_IxN[j + 1, at] = row_RxS[row, j] > 0, row_RxS[row, j]
  count = max(np.float32(row_RxS[row, width]), one)
  input_IxN[width + 1, at] = count
  input_IxN[width + 2, at] = targets / count
  input_IxN[width + 3, at] = np.float32(row_RxS[row, width + 1]) / count


@kernel
def _observe(
  start_R: np.ndarray,
  excess_LxJ: np.ndarray,
  row_RxS: np.ndarray,
  row_F: np.ndarray,
  link_F: np.ndarray,
  column_F: np.ndarray,
  prob_KxN: np.ndarray,
  live_KxN: np.ndarray,
  input_IxN: np.ndarray,
) -> None:
  width = excess_LxJ.shape[1]
  for i in range(len(row_F)):
    ahead = min(i + _AHEAD, len(row_F) - 1)
    prefetch(row_RxS, row_F[ahead] * (width + 2))
    prefetch(excess_LxJ, link_F[ahead] * width)
    if row_F[i] < 0:
      continue
    at = np.uint64(column_F[i])
    report_row(start_R, row_RxS, np.uint64(row_F[i]), at, live_KxN, input_IxN)
    link, is_seen = np.uint64(max(link_F[i], 0)), np.float32(link_F[i] >= 0)
    prob_KxN[0, at] = is_seen / input_IxN[0, at]
    for j in range(width):
      total = max(input_IxN[j + 1, at], np.float32(1))
      prob_KxN[j + 1, at] = is_seen * np.float32(excess_LxJ[link, j]) / total


@kernel
def _pool(
  query_F: np.ndarray,
  prob_KxF: np.ndarray,
  live_KxF: np.ndarray,
  input_IxF: np.ndarray,
  prob_KxN: np.ndarray,
  live_KxN: np.ndarray,
  input_IxN: np.ndarray,
) -> np.ndarray:
  """Averages each query's rows. The last input is how many there are."""
  sharers_KxN = np.zeros(prob_KxN.shape, np.float32)
  for k in range(len(prob_KxN)):
    for f, query in enumerate(query_F):
      sharers_KxN[k, query] += live_KxF[k, f] > 0
      live_KxN[k, query] += live_KxF[k, f]
      prob_KxN[k, query] += prob_KxF[k, f]
    for query in range(prob_KxN.shape[1]):
      live_KxN[k, query] /= max(sharers_KxN[k, query], np.float32(1))
      prob_KxN[k, query] /= max(sharers_KxN[k, query], np.float32(1))
  for i in range(len(input_IxN) - 1):
    for f, query in enumerate(query_F):
      input_IxN[i, query] += input_IxF[i, f] / max(sharers_KxN[0, query], np.float32(1))
  for query in range(prob_KxN.shape[1]):
    input_IxN[-1, query] = sharers_KxN[0, query]
  return sharers_KxN


@inlined
def add_row(
  start_R: np.ndarray,
  word_L: np.ndarray,
  excess_LxJ: np.ndarray,
  total_J: np.ndarray,
  row: int,
  weight_K: np.ndarray,
  total_V: np.ndarray,
) -> None:
  """Adds a row's weighted channels. It checks bounds, as a file may be damaged."""
  width, last = excess_LxJ.shape[1], np.uint64(len(total_V) - 1)
  start = np.uint64(start_R[row])
  stop = min(np.uint64(start_R[row + 1]), np.uint64(len(word_L)))
  even = weight_K[0] / np.float32(stop - start)
  # A loop over the statistics would cost more than their arithmetic.
  first = (
    weight_K[1] / max(np.float32(total_J[0]), np.float32(1)) if width > 0 else even
  )
  second = (
    weight_K[2] / max(np.float32(total_J[1]), np.float32(1)) if width > 1 else even
  )
  third = (
    weight_K[3] / max(np.float32(total_J[2]), np.float32(1)) if width > 2 else even
  )
  for link in range(start, stop):
    value = even
    if width > 0:
      value += first * np.float32(excess_LxJ[link, 0])
    if width > 1:
      value += second * np.float32(excess_LxJ[link, 1])
    if width > 2:
      value += third * np.float32(excess_LxJ[link, 2])
    total_V[min(np.uint64(word_L[link]), last)] += value


@kernel
def _spread(
  start_R: np.ndarray,
  excess_LxJ: np.ndarray,
  row_RxS: np.ndarray,
  word_L: np.ndarray,
  row_F: np.ndarray,
  query_F: np.ndarray,
  weight_KxN: np.ndarray,
  total_V: np.ndarray,
) -> None:
  for row, query in zip(row_F, query_F):  # noqa: B905 (numba's zip has no `strict`)
    if row >= 0:
      add_row(
        start_R, word_L, excess_LxJ, row_RxS[row], row, weight_KxN[:, query], total_V
      )
