"""Counts and cuts off a softmax's features: all that training needs but the weights."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.counts import builder
from snmjax.errors import Error
from snmjax.features.pattern import Pattern
from snmjax.host import arrays
from snmjax.models.maxent import nesting
from snmjax.models.maxent.factor import Factor, FeatureSet
from snmjax.runtime import piecewise
from snmjax.runtime.run import Run
from snmjax.text.events import Text

MAX_LINKS = 2**31 - 2  # JAX indexes in 32 bits.


class Weights(NamedTuple):
  """What training learns. All zeros give the unigram model.

  Attributes:
    unigram_V: Each outcome's weight, less its log unigram probability.
    link_K: The other tables' weights in their slots. The first V are unused.
  """

  unigram_V: jax.Array
  link_K: jax.Array


@dataclasses.dataclass(frozen=True)
class Problem(FeatureSet):
  """A layout and the text that it was counted on.

  Attributes:
    text: The training text.
    count_K: How often each link occurs. An unseen outcome counts once.
    total_by_table: How many events activate each row, those of cut links included.
    parents: If the longest active row determines Z, how the tables nest.
    skip_value: The value of a skip-gram feature, where an n-gram's is 1. A smaller one
      makes its weight learn more slowly and bear more of the penalty.
  """

  text: Text
  count_K: np.ndarray
  total_by_table: list[np.ndarray]
  parents: list[nesting.Parents] | None
  skip_value: float

  @property
  def first_skip_slot(self) -> int:
    """Skip-grams' tables come after those of n-grams."""
    pairs = zip(self.patterns, self.tables, strict=True)
    return sum(table.links for pattern, table in pairs if not is_skip(pattern))

  @functools.cached_property
  def log_unigram_V(self) -> np.ndarray:
    count_V = self.count_K[self.slots[0]]
    share_V = count_V / np.bincount(self.group_V, count_V)[self.group_V]
    return np.log(share_V).astype(np.float32)

  def zero_weights(self) -> Weights:
    sizes = self.outcomes, len(self.count_K)
    return Weights(*(jax.numpy.zeros(size, np.float32) for size in sizes))

  def factor(self, run: Run, weights: Weights) -> Factor:
    """Returns the softmax that has these weights."""
    scale_K = run.empty(len(self.count_K), np.float32)
    scale_K[:] = weights.link_K
    scale_K[self.first_skip_slot :] *= self.skip_value
    np.exp(scale_K, out=scale_K)
    scale_K[self.slots[0]] = np.exp(np.asarray(weights.unigram_V) + self.log_unigram_V)
    z_by_table = None
    if self.parents is not None:
      z_by_table = nesting.normalizers(run, self, self.parents, scale_K)
    return Factor(
      self.patterns, self.tables, self.class_W, arrays.frozen(scale_K), z_by_table
    )


def count(
  run: Run,
  patterns: Sequence[Pattern],
  text: Text,
  outcomes: int,
  class_W: np.ndarray | None,
  config: ConfigDict,
) -> Problem:
  """Counts each pattern, and drops the links that are rarer than its cut-off."""
  patterns = sorted(patterns, key=is_skip)
  classes = None if class_W is None else {outcomes: class_W}
  tables, link_counts, totals = [], [], []
  for pattern in progress.track(patterns, "Counting", "table"):
    counts = builder.count(run, pattern, text, classes=classes)
    least = config.cutoff.skips if is_skip(pattern) else config.cutoff.ngrams
    if pattern == patterns[0]:
      counts, least = builder.with_every_word(counts, outcomes, unseen=1), 1
    table, count_L = counts.table, counts.count_L
    total_R = table.row_sums(run, count_L)
    if least > 1:
      least = min(least, int(count_L.max(initial=0)) + 1)
      keep_L = piecewise.apply(run, functools.partial(np.less_equal, least), count_L)
      table, keep_R = table.select(run, keep_L)
      count_L = piecewise.kept(run, count_L, keep_L)
      total_R = piecewise.kept(run, total_R, keep_R)
    tables.append(table)
    link_counts.append(count_L)
    totals.append(piecewise.narrow(run, total_R))
  if sum(map(len, link_counts)) > MAX_LINKS:
    raise Error(
      f"The text has more features than the limit of {MAX_LINKS:,}. Raise "
      "config.cutoff.ngrams or config.cutoff.skips."
    )
  is_nested = class_W is None and nesting.is_nested(patterns)
  return Problem(
    patterns,
    tables,
    class_W,
    text,
    run.concatenate(link_counts),
    totals,
    nesting.parents(run, tables) if is_nested else None,
    config.skip_value,
  )


def is_skip(pattern: Pattern) -> bool:
  """Returns whether a pattern's context is anything but the last few words."""
  return not dataclasses.replace(pattern, target_classes=0).ngram_order
