"""Lists an interpolated model's n-grams in ARPA's order, summing each on the way.

That takes half the time of making its back-off form first. The suffix of every n-gram
must be stored, as it is after counting, with or without cut-offs.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from snmjax.counts import table as tables
from snmjax.counts.trie import TrieTable
from snmjax.features import fingerprints
from snmjax.host import arrays, parallel
from snmjax.host.native import kernel
from snmjax.models.backoff.interpolated import Discounted
from snmjax.runtime import piecewise
from snmjax.runtime.run import Run

_Result = TypeVar("_Result")
_CHUNK_LINKS = 1 << 15


class _Done(NamedTuple):
  """N n-grams in order, each of which may be a context of the order above.

  Attributes:
    word_NxK: Their words.
    target_N: The last of those.
    prob_N: P(w | h).
    suffix_N: The place of each one's suffix in the order below.
    first_N: The first link of its row in the order above.
    length_N: The number of those links.
    leftover_N: That row's gamma.
  """

  word_NxK: np.ndarray
  target_N: np.ndarray
  prob_N: np.ndarray
  suffix_N: np.ndarray
  first_N: np.ndarray
  length_N: np.ndarray
  leftover_N: np.ndarray


def summed_ngrams(
  run: Run,
  levels: Sequence[Discounted],
  use: Callable[[np.ndarray, np.ndarray, np.ndarray], _Result],
) -> Iterator[tuple[int, _Result]]:
  """Yields an order and use(words, log10 probabilities, log10 weights), chunk by chunk.

  The top order has no weights.
  """
  size, zero_1 = levels[0].table.links, np.zeros(1, np.int64)
  root = np.zeros((1, 0), np.int32), zero_1, np.full(1, 1 / size, "f4"), zero_1, zero_1
  lower, suffixes = _Done(*root, zero_1 + size, levels[0].leftover_R), None
  for order, level in enumerate(levels, 1):
    links, above = level.table.links, levels[order] if order < len(levels) else None
    start_R = piecewise.offsets(run, lower.length_N, tables.offset_type_for(links))
    marks = np.arange(_CHUNK_LINKS, links, _CHUNK_LINKS).astype(start_R.dtype)
    cuts = sorted({0, *start_R.searchsorted(marks).tolist(), len(start_R) - 1})
    done = _room(run, order, links, above.table.links) if above else None
    extend = functools.partial(_extend, level, above, lower, suffixes, done, use)
    chunks = [
      (slice(*ends), int(start_R[ends[0]])) for ends in itertools.pairwise(cuts)
    ]
    for result in parallel.imap(extend, chunks):
      yield order, result
    if not (done and above and above.table.links):
      return
    guide_G, lower = tables.guide_of(run, done.target_N), done
    suffixes = TrieTable(level.table, start_R, done.target_N, len(start_R) - 1, guide_G)


def _room(run: Run, order: int, links: int, links_above: int) -> _Done:
  index = tables.offset_type_for(max(links, links_above))
  kinds = np.int32, np.float32, index, index, np.int32, np.float32
  word_NxK = run.empty(links * order, np.int32).reshape(links, order)
  return _Done(word_NxK, *(run.empty(links, kind) for kind in kinds))


def _extend(
  level: Discounted,
  above: Discounted | None,
  lower: _Done,
  suffixes: TrieTable | None,
  done: _Done | None,
  use: Callable[[np.ndarray, np.ndarray, np.ndarray], _Result],
  chunk: tuple[slice, int],
) -> _Result:
  """Lists the n-grams of some contexts, and puts them in `done` from a given place."""
  contexts = _Done(*(np.asarray(column[chunk[0]]) for column in lower))
  bounds = contexts.first_N.astype(np.int64), contexts.length_N.astype(np.int64)
  link_N, owner_N = _list_links(*bounds, int(bounds[1].sum()))
  target_N = level.table.word_L.take(link_N)
  word_NxK, suffix_N = _spelled(contexts.word_NxK, owner_N, target_N), owner_N
  if suffixes:
    suffix_N = suffixes.find_links(contexts.suffix_N.take(owner_N), target_N)
  shorter_N = contexts.leftover_N.take(owner_N) * lower.prob_N.take(suffix_N)
  prob_N = level.share_L.take(link_N) + shorter_N
  log_prob_N = np.minimum(np.log10(prob_N), 0)
  if not (above and done):
    return use(word_NxK, log_prob_N, np.zeros(0, np.float32))
  row_N = above.table.find_rows(fingerprints.context_keys(word_NxK))
  first_N = above.table.start_R.take(np.maximum(row_N, 0))
  length_N = above.table.start_R.take(row_N + 1) - first_N  # 0 for a row of -1.
  leftover_N = arrays.gather(above.leftover_R, row_N, 1)
  made = word_NxK, target_N, prob_N, suffix_N, first_N, length_N, leftover_N
  for column, part in zip(done, made, strict=True):
    column[chunk[1] : chunk[1] + len(part)] = part
  return use(word_NxK, log_prob_N, np.log10(leftover_N))


@kernel
def _list_links(
  first_R: np.ndarray, length_R: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
  link_N, owner_N, at = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64), 0
  for row in range(len(first_R)):
    link_N[at], owner_N[at] = first_R[row], row  # Most rows have one link, or none.
    for i in range(1, length_R[row]):
      link_N[at + i], owner_N[at + i] = first_R[row] + i, row
    at += length_R[row]
  return link_N[:size], owner_N[:size]


@kernel
def _spelled(
  context_RxK: np.ndarray, owner_N: np.ndarray, target_N: np.ndarray
) -> np.ndarray:
  words = context_RxK.shape[1]
  word_NxK = np.empty((len(owner_N), words + 1), np.int32)
  for i in range(len(owner_N)):
    for k in range(words):
      word_NxK[i, k] = context_RxK[np.uint64(owner_N[i]), k]
    word_NxK[i, words] = target_N[i]
  return word_NxK
