"""Interpolated Witten-Bell smoothing, as a family that lives outside snmjax."""

import dataclasses
from typing import Any

import numpy as np

import snmjax
from snmjax import extending as ex


@dataclasses.dataclass(frozen=True)
class WittenBell(ex.Scorer):
  """P(w | h) = (c(h, w) + T(h) P(w | h')) / (c(h) + T(h)), from the uniform up.

  T(h) is the number of distinct words after h, and h' is h without its oldest word.
  Each list has an entry for each order.
  """

  size: int
  tables: list[ex.LinkTable]
  counts: list[np.ndarray]  # c(h, w), by link.
  totals: list[np.ndarray]  # c(h), by row.

  def check_shapes(self, shapes: ex.Shapes) -> None:
    shapes.bind(V=self.size)
    lengths = [(table.links, table.rows) for table in self.tables]
    stored = zip(map(len, self.counts), map(len, self.totals), strict=True)
    shapes.require(list(stored) == lengths, "counts")

  @property
  def ngram_tables(self) -> list[ex.LinkTable]:
    return self.tables

  def _step(self, n: int, row: Any, count: Any, shorter: Any) -> np.ndarray:
    types = self.tables[n].start_R[row + 1] - self.tables[n].start_R[row]
    return (count + types * shorter) / (self.totals[n][row] + types)

  def score_batch(self, text: ex.Text, span: range) -> np.ndarray:
    prob_N = np.full(len(span), 1 / self.size)
    for n, match in enumerate(ex.match_ngrams(self.tables, text, span)):
      at_F = match.event_F - span.start
      count_F = np.where(match.link_F >= 0, self.counts[n][match.link_F], 0)
      prob_N[at_F] = self._step(n, match.row_F, count_F, prob_N[at_F])
    return np.log(prob_N)

  def distribution(self, text: ex.Text) -> np.ndarray:
    prob_V = np.full(self.size, 1 / self.size)
    for n, match in enumerate(ex.match_ngrams(self.tables, text, ex.last_event(text))):
      for row in match.row_F:
        links, count_V = self.tables[n].span_of(row), np.zeros(self.size)
        count_V[self.tables[n].word_L[links]] = self.counts[n][links]
        prob_V = self._step(n, row, count_V, prob_V)
    return prob_V

  def describe(self) -> dict[str, Any]:
    return {"parameters": sum(table.links for table in self.tables)}


def fit(run: ex.Run, corpus: ex.Corpus, config: Any) -> WittenBell:
  patterns = [ex.Pattern.ngram(n + 1) for n in range(config.order)]
  orders = [ex.count(run, pattern, corpus.text) for pattern in patterns]
  return WittenBell(
    len(corpus.vocabulary),
    [order.table for order in orders],
    [order.count_L for order in orders],
    [order.table.row_sums(run, order.count_L) for order in orders],
  )


FAMILY = snmjax.Family(
  "witten_bell",
  stored={"model": WittenBell},
  config=lambda: ex.shared_keys("witten_bell", order=3),
  fit=fit,
)
