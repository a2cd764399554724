"""An n-gram model in back-off form: what an ARPA file holds."""

import dataclasses
from typing import Any

import numpy as np

from snmjax.counts import lookup
from snmjax.counts.table import LinkTable
from snmjax.host.native import kernel, prefetch
from snmjax.models import base, sums
from snmjax.models.sums import LOOKAHEAD
from snmjax.text.events import Text


@dataclasses.dataclass(frozen=True)
class Level:
  """One order. A context with a back-off weight and no n-grams is an empty row.

  Attributes:
    table: Its contexts and n-grams.
    log_prob_L: log10 P(w | h), in float32.
    log_backoff_R: log10 of the weight on P(w | h') for the other words, in float32.
    count_L: The counts that it was estimated from, if they were kept.
    discounts: What was taken from counts of 1, 2, ..., if they were discounted.
  """

  table: LinkTable
  log_prob_L: np.ndarray
  log_backoff_R: np.ndarray
  _: dataclasses.KW_ONLY
  count_L: np.ndarray | None = None
  discounts: list[float] | None = None


class Ngrams(base.Scorer):
  """A scorer with a level for each order, from the unigrams up."""

  levels: list[Any]

  @property
  def ngram_tables(self) -> list[LinkTable]:
    return [level.table for level in self.levels]

  @property
  def batch_events(self) -> int:
    return sums.NGRAM_BATCH_EVENTS

  def describe(self) -> dict[str, Any]:
    facts = sums.describe_ngrams(self.ngram_tables)
    for table, level in zip(facts["tables"], self.levels, strict=True):
      if level.discounts:
        table["discounts"] = [round(discount, 6) for discount in level.discounts]
    return facts


@dataclasses.dataclass(frozen=True)
class Backoff(Ngrams):
  """P(w | h) is stored if (h, w) is a link, and is backoff(h) P(w | h') otherwise.

  The first level has a link to every word, and the levels are closed under prefixes.
  """

  levels: list[Level]

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    log10_N = np.zeros(len(span))
    matches = lookup.match_ngrams(self.ngram_tables, text, span)
    for level, match in zip(self.levels, matches, strict=True):
      _back_off(log10_N, span.start, *match, level.log_prob_L, level.log_backoff_R)
    return log10_N * np.log(10)

  def distribution(self, text: Text) -> np.ndarray:
    log10_V = np.zeros(self.levels[0].table.links)
    matches = lookup.match_ngrams(self.ngram_tables, text, base.last_event(text))
    for level, match in zip(self.levels, matches, strict=True):
      for row in match.row_F:
        links = level.table.span_of(row)
        log10_V += level.log_backoff_R[row]
        log10_V.put(level.table.word_L[links], level.log_prob_L[links], mode="clip")
    return 10**log10_V


@kernel
def _back_off(
  log10_N: np.ndarray,
  first_event: int,
  event_F: np.ndarray,
  row_F: np.ndarray,
  link_F: np.ndarray,
  log_prob_L: np.ndarray,
  log_backoff_R: np.ndarray,
) -> None:
  for i in range(len(event_F)):
    ahead = min(i + LOOKAHEAD, len(event_F) - 1)
    prefetch(log_backoff_R, row_F[ahead] if link_F[ahead] < 0 else 0)
    prefetch(log_prob_L, link_F[ahead])
    if link_F[i] >= 0:
      log10_N[event_F[i] - first_event] = log_prob_L[link_F[i]]
    else:
      log10_N[event_F[i] - first_event] += log_backoff_R[row_F[i]]
