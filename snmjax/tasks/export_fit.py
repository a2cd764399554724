"""Fits a back-off model to a model of any family, through its probabilities alone.

Each order lists the n-grams that the model or a text has seen, and the unseen ones on
which backing off would err most. A listed n-gram gets the model's own probability after
just that context, and each back-off weight makes its row sum to one.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snmjax import progress
from snmjax.counts import builder, spelling
from snmjax.counts.table import LinkTable
from snmjax.errors import Error
from snmjax.features import fingerprints
from snmjax.features.pattern import MAX_ORDER, Pattern
from snmjax.formats.arpa import levels as spelled
from snmjax.host import arrays, parallel
from snmjax.models.backoff.model import Backoff, Level
from snmjax.models.base import Scorer
from snmjax.runtime.run import IN_MEMORY
from snmjax.text.events import BOUNDARY, Text

_LEAST_MASS = 1e-7  # Sums of float32 probabilities are not known more closely.
_PART_LINKS = 1 << 14
_TASK_CONTEXTS = 64


@dataclasses.dataclass(frozen=True)
class Settings:
  """The size of an approximation.

  Attributes:
    order: Its order, or None for the model's own, up to 5.
    contexts: How many of the likeliest one-word contexts are searched for unseen
      n-grams. Each longer length gets half as many.
    threshold: How many nats a word an unseen n-gram must save, to be listed.
  """

  order: int | None = None
  contexts: int = 10_000
  threshold: float = 1e-8

  def __post_init__(self) -> None:
    if self.order is not None and not 1 <= self.order <= MAX_ORDER:
      raise Error(f"--order is {self.order}; set it to 1 to {MAX_ORDER}.")
    for name in ("contexts", "threshold"):
      if not getattr(self, name) >= 0:
        raise Error(f"--{name} is {getattr(self, name)}; set it to 0 or more.")


class _Weighted(NamedTuple):
  """N sequences of K words, each with a probability."""

  word_NxK: np.ndarray
  prob_N: np.ndarray


def fit(scorer: Scorer, text: Text | None, settings: Settings) -> Backoff:
  """Returns a back-off model of `settings.order` that is close to `scorer`."""
  assert settings.order
  prob_V = scorer.distribution(_as_text(np.zeros((1, 1), np.int32)))
  unigrams = _Weighted(np.arange(len(prob_V), dtype=np.int32)[:, None], prob_V)
  levels = [_level([], [unigrams])]
  likeliest = _Weighted(np.zeros((1, 0), np.int32), np.ones(1))
  seen = _seen(scorer, text, settings.order)
  for order in progress.track(range(2, settings.order + 1), "Fitting", "order"):
    parts = parallel.run(functools.partial(_scored, scorer), next(seen))
    likeliest = _extended(likeliest, levels[-1], settings.contexts >> (order - 2))
    search = functools.partial(
      _unseen, scorer, Backoff(levels), _table(parts), likeliest, settings.threshold
    )
    searches = parallel.spans(range(len(likeliest.prob_N)), _TASK_CONTEXTS)
    levels.append(_level(levels, parts + parallel.run(search, searches)))
  return Backoff(levels)


def _as_text(word_NxK: np.ndarray) -> Text:
  """Makes each n-gram a document, whose words see only those before them."""
  size, order = word_NxK.shape
  reach_T = np.tile(np.arange(order, dtype=np.uint8), size)
  return Text(word_NxK.flatten(), reach_T, np.arange(size) * order)


def _scored(scorer: Scorer, word_NxK: np.ndarray) -> _Weighted:
  order = word_NxK.shape[1]
  log_prob_T = scorer.log_probs(_as_text(word_NxK))
  return _Weighted(word_NxK, np.exp(log_prob_T[order - 1 :: order]))


def _seen(scorer: Scorer, text: Text | None, top: int) -> Iterator[list[np.ndarray]]:
  """Yields in parts the n-grams of the model and the text, for orders 2 to `top`."""
  own = scorer.ngram_tables[:top]
  orders = range(1, top + 1) if text else ()
  counted = [
    builder.count(IN_MEMORY, Pattern.ngram(n), text).table for n in orders if text
  ]
  from_model, from_text = _spelled(own), _spelled(counted)
  for order in range(2, top + 1):
    parts = next(from_text, [])
    if order <= len(own):
      parts = [part[spelled.find(own[order - 1], part)[1] < 0] for part in parts]
    yield [np.zeros((0, order), np.int32), *next(from_model, []), *parts]


def _spelled(tables: Sequence[LinkTable]) -> Iterator[list[np.ndarray]]:
  for table, context_RxK in zip(
    tables, spelling.contexts(IN_MEMORY, tables), strict=False
  ):
    if context_RxK.shape[1]:
      spans = table.row_spans(_PART_LINKS)
      yield [spelling.ngrams(table, context_RxK, rows) for rows in spans]


def _extended(contexts: _Weighted, level: Level, count: int) -> _Weighted:
  """Returns the likeliest contexts that are one word longer, by the chain rule."""
  row_N = level.table.find_rows(fingerprints.context_keys(contexts.word_NxK))
  known_M = np.flatnonzero(row_N >= 0)
  owner_F, link_F = level.table.links_of(row_N[known_M])
  owner_F, word_F = known_M[owner_F], level.table.word_L[link_F]
  prob_F = contexts.prob_N[owner_F] * 10 ** level.log_prob_L[link_F]
  if contexts.word_NxK.shape[1]:  # Alone, BOUNDARY is <s>; nothing follows </s>.
    prob_F[word_F == BOUNDARY] = 0
  best_C = np.argsort(-prob_F, kind="stable")[: min(count, np.count_nonzero(prob_F))]
  word_CxK = np.column_stack([contexts.word_NxK[owner_F[best_C]], word_F[best_C]])
  return _Weighted(word_CxK, prob_F[best_C])


def _unseen(
  scorer: Scorer,
  lower: Backoff,
  seen: LinkTable,
  contexts: _Weighted,
  threshold: float,
  span: range,
) -> _Weighted:
  """Finds the unseen n-grams worth listing after a span of contexts h.

  Listing w in place of its backed-off q lowers the divergence from the model's p by
  P(h) (p ln(p / q) - p + q). KenLM wants every n-gram's suffix listed too, so only
  words that the shorter context lists are tried.
  """
  found_NxK, found_N = [], []
  shorter = lower.levels[-1].table
  for at in span:
    ngram_1xK = np.append(contexts.word_NxK[at], np.int32(BOUNDARY))[None]
    text = _as_text(ngram_1xK)
    prob_V, lower_V = scorer.distribution(text), lower.distribution(text)
    listed_M = _targets(seen, ngram_1xK)
    word_M = np.setdiff1d(_targets(shorter, ngram_1xK[:, 1:]), listed_M, True)
    weight = _backoff(prob_V[listed_M].sum(), lower_V[listed_M].sum())
    p_M, q_M = prob_V[word_M], weight * lower_V[word_M]
    is_worth_M = contexts.prob_N[at] * (p_M * np.log(p_M / q_M) - p_M + q_M) > threshold
    found_NxK.append(np.repeat(ngram_1xK, is_worth_M.sum(), axis=0))
    found_NxK[-1][:, -1] = word_M[is_worth_M]
    found_N.append(p_M[is_worth_M])
  return _Weighted(np.concatenate(found_NxK), np.concatenate(found_N))


def _targets(table: LinkTable, ngram_1xK: np.ndarray) -> np.ndarray:
  """Returns the words that a table lists after one n-gram's context."""
  (row,) = table.find_rows(fingerprints.context_keys(ngram_1xK[:, :-1]))
  return table.word_L[table.span_of(row) if row >= 0 else slice(0)]


def _backoff(listed_R: np.ndarray, lower_R: np.ndarray) -> np.ndarray:
  """Returns (1 - sum P(w | h)) / (1 - sum P(w | h')), from those sums over links."""
  return np.maximum(1 - listed_R, _LEAST_MASS) / np.maximum(1 - lower_R, _LEAST_MASS)


def _table(parts: Sequence[_Weighted]) -> LinkTable:
  keys = [fingerprints.context_keys(part.word_NxK[:, :-1]) for part in parts]
  word_N = np.concatenate([part.word_NxK[:, -1] for part in parts])
  return builder.count_pairs(np.concatenate(keys), word_N).table


def _level(lower: Sequence[Level], parts: Sequence[_Weighted]) -> Level:
  table = _table(parts)
  prob_L, lower_L = np.zeros(table.links), np.zeros(table.links)

  def place(part: _Weighted) -> None:
    _, link_N = spelled.find(table, part.word_NxK)
    prob_L[link_N] = part.prob_N
    lower_L[link_N] = 10 ** spelled.log_probs(lower, part.word_NxK[:, 1:])

  parallel.run(place, parts)
  backoff_R = _backoff(
    table.row_sums(IN_MEMORY, prob_L), table.row_sums(IN_MEMORY, lower_L)
  )
  log_prob_L, log_backoff_R = np.log10(prob_L), np.log10(backoff_R) * bool(lower)
  return Level(
    table, *(arrays.frozen(a.astype(np.float32)) for a in (log_prob_L, log_backoff_R))
  )
