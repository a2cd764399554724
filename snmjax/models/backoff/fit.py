"""Interpolated modified Kneser-Ney, as KenLM's lmplz estimates it."""

from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.counts import builder
from snmjax.counts.builder import Counts
from snmjax.features.pattern import Pattern
from snmjax.models.backoff import discounting
from snmjax.models.backoff.interpolated import Interpolated, Level
from snmjax.text.corpus import Corpus


def check(config: ConfigDict) -> None:
  """Kneser-Ney has only the shared keys."""


def adjusted_counts(corpus: Corpus, top: int) -> Iterator[Counts]:
  """Yields Kneser-Ney's counts from order `top` down to 1.

  The top order, and n-grams that start with <s>, keep their raw counts. The rest count
  the distinct words to their left.
  """
  size, counts = len(corpus.vocabulary), None
  for order in progress.track(range(top, 1, -1), "Counting", "order"):
    pattern = Pattern.ngram(order)
    witness = builder.word_to_the_left(pattern) if order < top else None
    counts = builder.count(pattern, corpus.text, witness=witness)
    adjusted_L = counts.count_L if counts.distinct_L is None else counts.distinct_L
    yield Counts(counts.table, adjusted_L)
  word_N = corpus.text.word_T if counts is None else counts.table.word_L
  yield Counts(builder.one_row(np.arange(size)), np.bincount(word_N, minlength=size))


def fit(corpus: Corpus, config: ConfigDict) -> Interpolated:
  levels: list[Level] = []
  fell_back: list[str] = []
  for counts in adjusted_counts(corpus, config.order):
    discounts = discounting.modified_discounts(
      discounting.counts_of_counts(counts.count_L)
    )
    if discounts is None:
      discounts = discounting.FALLBACK
      fell_back.insert(0, str(config.order - len(levels)))
    share_L, leftover_R = discounting.discount(counts.table, counts.count_L, discounts)
    levels.insert(
      0, Level(counts.table, share_L, leftover_R, counts.count_L, discounts)
    )
  if fell_back:
    progress.log.warning(
      "Too few rare n-grams to estimate discounts at order %s; falling back to 0.5, 1 "
      "and 1.5.",
      ", ".join(fell_back),
    )
  return Interpolated(levels)
