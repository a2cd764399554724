"""Turns lists of n-grams, in any order, into the levels of a back-off model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snmjax import progress
from snmjax.counts import builder
from snmjax.counts.table import LinkTable
from snmjax.features import fingerprints
from snmjax.formats.arpa import lines
from snmjax.host import arrays, hashing, parallel
from snmjax.models.backoff.model import Level
from snmjax.runtime.run import Run

_SAMPLE = 512  # N-grams of each part that are checked for a missing suffix.


class Listed(NamedTuple):
  """N n-grams of order K. A BOUNDARY is <s> in a context, and </s> as the last word."""

  word_NxK: np.ndarray
  key_N: np.ndarray  # Of the contexts.
  log_prob_N: np.ndarray  # NaN for one that the file only implies.
  log_backoff_N: np.ndarray
  line_N: np.ndarray

  @classmethod
  def of(cls, word_NxK: np.ndarray, *values: np.ndarray) -> "Listed":
    return cls(word_NxK, fingerprints.context_keys(word_NxK[:, :-1]), *values)

  @classmethod
  def implied(cls, word_NxK: np.ndarray) -> "Listed":
    """Returns the distinct n-grams of a list, with no values yet."""
    word_NxK = word_NxK[hashing.factorize(fingerprints.context_keys(word_NxK))[1]]
    zero_N = np.zeros(len(word_NxK), np.float32)
    return cls.of(word_NxK, zero_N + np.nan, zero_N, zero_N.astype(np.uint8))

  @property
  def target_N(self) -> np.ndarray:
    return np.ascontiguousarray(self.word_NxK[:, -1])


def build(run: Run, orders: list[list[Listed]], name: str) -> list[Level]:
  """Returns a level for each order's parts, which it uses up to free their memory.

  Look-up needs every context to be an n-gram too, and KenLM counts a missing suffix as
  a match. Pruned files lack both, so they are added at their backed-off probabilities,
  which changes no score. That goes from the top down, since each may imply more.
  """
  levels: list[Level] = []
  implied: list[np.ndarray] = []
  parts = orders.pop()
  table, log_prob_L = _linked(run, parts, name)
  while orders:
    lower = orders.pop()
    linked = _linked(run, lower, name)
    level, is_orphan_R = _with_backoffs(run, table, log_prob_L, lower)
    levels.insert(0, level)
    missing = _contexts_among(parts, table, is_orphan_R)
    table, log_prob_L = linked
    missing += _missing_suffixes(parts, table)
    implied.insert(0, np.zeros((0, len(orders) + 1), np.int32))
    if missing:
      lower.append(Listed.implied(np.concatenate(missing)))
      implied[0] = lower[-1].word_NxK
      table, log_prob_L = _linked(run, lower, name)
    parts = lower
  levels.insert(0, Level(table, log_prob_L, np.zeros(1, np.float32)))
  for level, word_NxK in zip(levels, implied, strict=False):
    if len(word_NxK):
      row_N, link_N = find(level.table, word_NxK)
      lower_N = log_probs(levels, word_NxK[:, 1:])
      level.log_prob_L[link_N] = np.minimum(level.log_backoff_R[row_N] + lower_N, 0)
  return [
    Level(level.table, *map(arrays.frozen, (level.log_prob_L, level.log_backoff_R)))
    for level in levels
  ]


def find(table: LinkTable, word_NxK: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """Returns the row and the link of each spelled-out n-gram, or -1."""
  row_N = table.find_rows(fingerprints.context_keys(word_NxK[:, :-1]))
  return row_N, table.find_links(row_N, np.ascontiguousarray(word_NxK[:, -1]))


def log_probs(levels: Sequence[Level], word_NxK: np.ndarray) -> np.ndarray:
  """Returns log10 P(last word | the others) for each spelled-out n-gram."""
  log10_N = np.full(len(word_NxK), lines.LOG_ZERO)
  for order, level in enumerate(levels[: word_NxK.shape[1]], 1):
    row_N, link_N = find(level.table, word_NxK[:, -order:])
    log10_N += arrays.gather(level.log_backoff_R, row_N)
    log10_N[link_N >= 0] = level.log_prob_L[link_N[link_N >= 0]]
  return log10_N


def _linked(run: Run, parts: list[Listed], name: str) -> tuple[LinkTable, np.ndarray]:
  """Returns the table of some n-grams, and each link's log10 probability.

  An n-gram's later listings are taken out of `parts`.
  """
  size = sum(len(part.key_N) for part in parts)

  def occurrences(chunk: range) -> builder.Occurrences:
    return builder.Occurrences(parts[chunk.start].key_N, parts[chunk.start].target_N)

  table = builder.tally(
    run, occurrences, parallel.spans(range(len(parts)), 1), size
  ).table
  log_prob_L = run.empty(table.links, np.float32)

  def links_of(part: Listed) -> np.ndarray:
    return table.find_links(table.find_rows(part.key_N), part.target_N)

  if table.links < size:
    _drop_repeats(parts, np.concatenate(parallel.run(links_of, parts)), name)
  parallel.run(lambda part: log_prob_L.put(links_of(part), part.log_prob_N), parts)
  return table, log_prob_L


def _drop_repeats(parts: list[Listed], link_N: np.ndarray, name: str) -> None:
  is_first_N = np.zeros(len(link_N), bool)
  is_first_N[np.unique(link_N, return_index=True)[1]] = True
  line_N, repeat = np.concatenate([p.line_N for p in parts]), is_first_N.argmin()
  progress.log.warning(
    "%s, line %d repeats the n-gram of line %d. Repeats of this order: %s. As in "
    "KenLM, the first listing counts, or for <unk> the last.",
    *(name, line_N[repeat], line_N[np.argmax(link_N == link_N[repeat])]),
    f"{np.count_nonzero(~is_first_N):,}",
  )
  masks = np.split(is_first_N, np.cumsum([len(part.key_N) for part in parts])[:-1])
  for at, is_first_M in enumerate(masks):
    parts[at] = Listed(*(column[is_first_M] for column in parts[at]))


def _with_backoffs(
  run: Run, table: LinkTable, log_prob_L: np.ndarray, lower: list[Listed]
) -> tuple[Level, np.ndarray]:
  """Gives rows the weights of the order below. Also says which rows it had none for."""
  log_backoff_R = run.empty(table.rows, np.float32)
  log_backoff_R.fill(np.nan)

  def place(part: Listed) -> tuple[np.ndarray, np.ndarray]:
    key_N = fingerprints.context_keys(part.word_NxK)
    row_N = table.find_rows(key_N)
    is_row_N = row_N >= 0
    log_backoff_R.put(row_N[is_row_N], part.log_backoff_N[is_row_N])
    needs_row_N = ~is_row_N & (part.log_backoff_N != 0)
    return key_N[needs_row_N], part.log_backoff_N[needs_row_N]

  key_E, weight_E = map(np.concatenate, zip(*parallel.run(place, lower), strict=True))
  is_orphan_R = np.isnan(log_backoff_R)
  log_backoff_R[is_orphan_R] = 0
  if len(key_E):  # These contexts have a weight and no n-grams: they are empty rows.
    order_E = np.argsort(key_E)
    at_E = np.searchsorted(table.key_R, key_E[order_E])
    log_backoff_R = np.insert(log_backoff_R, at_E, weight_E[order_E])
    table = LinkTable.build(
      run,
      np.insert(table.key_R, at_E, key_E[order_E]),
      np.insert(table.start_R, at_E, table.start_R[at_E]),
      table.word_L,
    )
  return Level(table, log_prob_L, log_backoff_R), is_orphan_R


def _contexts_among(
  parts: list[Listed], table: LinkTable, is_chosen_R: np.ndarray
) -> list[np.ndarray]:
  def chosen(part: Listed) -> np.ndarray:
    return part.word_NxK[is_chosen_R[table.find_rows(part.key_N)], :-1]

  return parallel.run(chosen, parts) if is_chosen_R.any() else []


def _missing_suffixes(parts: list[Listed], lower: LinkTable) -> list[np.ndarray]:
  """A file lacks many suffixes or none, so a sample spares most the full search."""

  def missing(word_NxK: np.ndarray) -> np.ndarray:
    return word_NxK[find(lower, word_NxK[:, 1:])[1] < 0, 1:]

  wholes = [part.word_NxK for part in parts]
  samples = (whole[:: len(whole) // _SAMPLE + 1] for whole in wholes)
  if not any(len(missing(sample)) for sample in samples):
    return []
  return parallel.run(missing, wholes)
