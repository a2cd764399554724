"""Trains a power low rank ensemble: count, discount, and factorise.

With powers 1 = p_0 >= p_1 >= ... >= p_m >= p_(m+1) = 0 and d = D ** (1 / (m + 1)),

  c(h) P(w | h) = c - d c^p_1 + sum_j d^j Z_j + D N+(h) P(w | h')

where Z_j is c^p_j - d c^p_(j+1) at low rank. This is Parikh et al.'s Eq. 12 with its
weights multiplied out.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.counts import builder, records, spelling
from snmjax.counts.builder import Counts
from snmjax.features.pattern import Pattern
from snmjax.host import arrays, parallel
from snmjax.models.backoff import discounting
from snmjax.models.plre import low_rank, recipe
from snmjax.models.plre.model import Ensemble, Plre, Term, pattern_of
from snmjax.models.plre.slices import Slices
from snmjax.runtime import piecewise
from snmjax.runtime.run import Run
from snmjax.text.corpus import Corpus
from snmjax.text.events import BOUNDARY, Text

FALLBACK_DISCOUNT = 0.5
_HELDOUT_EVENTS = 100_000


def patterns_of(config: ConfigDict) -> list[Pattern]:
  return [pattern_of(order + 1) for order in range(config.order)]


def padded_witness(pattern: Pattern) -> builder.Witness:
  """Before <s> stands more padding, and so the same witness each time."""
  left = builder.word_to_the_left(pattern)

  def witness(text: Text, event_N: np.ndarray) -> np.ndarray:
    word_N = left(text, event_N)
    return np.where(word_N == records.UNIQUE, np.uint32(BOUNDARY), word_N)

  return witness


def count_order(run: Run, corpus: Corpus, order: int, top: int) -> Counts:
  """Returns raw counts at the top order, and continuation counts below it."""
  pattern = pattern_of(order)
  witness = padded_witness(pattern) if order < top else None
  counts = builder.count(run, pattern, corpus.text, witness=witness)
  if order == 1:
    counts = builder.with_every_word(counts, len(corpus.vocabulary), unseen=0)
  count_L = counts.count_L if counts.distinct_L is None else counts.distinct_L
  return Counts(counts.table, count_L)


def estimate_discount(count_L: np.ndarray, order: int) -> float:
  """Returns the Good-Turing estimate n1 / (n1 + 2 n2)."""
  n1, n2, *_ = discounting.counts_of_counts(count_L)
  if n1 and n2:
    return n1 / (n1 + 2 * n2)
  progress.log.warning(
    "Too few rare n-grams to estimate the discount at order %d; falling back to %s.",
    order,
    FALLBACK_DISCOUNT,
  )
  return FALLBACK_DISCOUNT


@dataclasses.dataclass(frozen=True)
class Ladder:
  """One order's counts, and the powers by which they step down from 1 to 0."""

  counts: Counts
  powers: tuple[float, ...]
  discount: float

  @property
  def root(self) -> float:
    """The paper's d*, which each step takes (Section 4.4)."""
    return self.discount ** (1 / (len(self.powers) + 1))

  def rung(self, j: int, link_N: np.ndarray) -> np.ndarray:
    """Returns c^p_j - d c^p_(j+1): powered counts, less Algorithm 1's discounts."""
    power, below = (1.0, *self.powers, 0.0)[j : j + 2]
    count_N = self.counts.count_L[link_N].astype(np.float64)
    return (count_N**power - self.root * count_N**below) * (count_N > 0)

  def level(self, run: Run) -> Ensemble:
    """Returns the order's first and last parts, which need no factorising."""
    table, count_L = self.counts.table, self.counts.count_L
    share_L = run.empty(table.links, np.float32)
    leftover_R = run.empty(table.rows, np.float32)

    def discount_rows(rows: range) -> None:
      owner_N, link_N = table.links_of(np.arange(rows.start, rows.stop))
      total_R = np.bincount(owner_N, count_L[link_N])
      share_L[link_N] = self.rung(0, link_N) / total_R[owner_N]
      seen_R = np.bincount(owner_N, count_L[link_N] > 0)
      leftover_R[rows.start : rows.stop] = self.discount * seen_R / total_R

    parallel.run(discount_rows, table.row_spans())
    share_L, leftover_R = arrays.frozen(share_L), arrays.frozen(leftover_R)
    return Ensemble(table, count_L, self.discount, share_L, leftover_R, terms=[])

  def term(
    self, run: Run, order: int, j: int, rank: int, slices: Slices, config: ConfigDict
  ) -> Term:
    """Returns d^j Z_j / c(h), for j from 1."""

    def approximate() -> Term:
      total_R = self.counts.table.row_sums(run, self.counts.count_L)
      scale_R = piecewise.apply(run, lambda total_N: self.root**j / total_N, total_R)
      values, power = functools.partial(self.rung, j), self.powers[j - 1]
      return low_rank.approximate(run, slices, values, scale_R, power, rank, config)

    return run.stage(f"order {order}, rank {rank}, {j} term", approximate, Term)


def ladders_of(run: Run, corpus: Corpus, config: ConfigDict) -> Iterator[Ladder]:
  for order in progress.track(range(1, config.order + 1), "Counting", "order"):
    counts = count_order(run, corpus, order, config.order)
    wanted = recipe.of_order(config, order)
    discount = wanted.discount or estimate_discount(counts.count_L, order)
    yield Ladder(counts, wanted.powers, discount)


def places(run: Run, ladders: list[Ladder]) -> Iterator[tuple[int, int, Slices]]:
  """Yields (order, j, the order's slices) for every term, lowest order first."""
  tables = [ladder.counts.table for ladder in ladders]
  for order, context_RxK in enumerate(spelling.contexts(run, tables), 1):
    if powers := ladders[order - 1].powers:
      slices = Slices.of(run, tables[order - 1], tables[order - 2], context_RxK)
      yield from ((order, j + 1, slices) for j in range(len(powers)))


def build(
  run: Run, ladders: list[Ladder], ranks: list[list[int]], config: ConfigDict
) -> Plre:
  """Returns the model whose terms have these ranks, listed by order from 1."""
  levels = [ladder.level(run) for ladder in ladders]
  for order, j, slices in places(run, ladders):
    term = ladders[order - 1].term(
      run, order, j, ranks[order - 1][j - 1], slices, config
    )
    levels[order - 1].terms.append(term)
  return Plre(levels)


def tuned(run: Run, ladders: list[Ladder], heldout: Text, config: ConfigDict) -> Plre:
  """Gives each term in turn that of `tune_ranks` which best predicts held-out text.

  The terms that wait their turn have rank 1, which costs next to nothing.
  """
  model = build(
    run.within("start"),
    ladders,
    [[1] * len(ladder.powers) for ladder in ladders],
    config,
  )
  for order, j, slices in places(run, ladders):
    terms = model.levels[order - 1].terms
    best = -np.inf, terms[j - 1]
    for rank in sorted(set(config.tune_ranks)):
      terms[j - 1] = ladders[order - 1].term(run, order, j, rank, slices, config)
      log_prob = model.log_probs(heldout).mean()
      progress.log.info(
        "Order %d, power %s, rank %d: held-out perplexity %.2f.",
        *(order, terms[j - 1].power, rank, np.exp(-log_prob)),
      )
      if log_prob > best[0]:
        best = log_prob, terms[j - 1]
    terms[j - 1] = best[1]
  return model


def fit(run: Run, corpus: Corpus, config: ConfigDict) -> Plre:
  ranks = [list(recipe.of_order(config, n + 1).ranks) for n in range(config.order)]
  if config.tune_ranks:
    split = corpus.with_heldout(run, _HELDOUT_EVENTS)
    if split.heldout is None:
      progress.log.warning(
        "The text is too short to set any aside; ranks are not tuned."
      )
    else:
      ladders = list(ladders_of(run.within("tuning"), split, config))
      model = tuned(run.within("tuning"), ladders, split.heldout, config)
      if split is corpus:
        return model
      ranks = [[term.rank for term in level.terms] for level in model.levels]
      del model, ladders
  return build(run, list(ladders_of(run, corpus, config)), ranks, config)
