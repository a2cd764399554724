"""A trained SNM: adjusted relative frequencies and their row sums."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax.counts import lookup
from snmjax.counts.table import LinkTable
from snmjax.features.pattern import Pattern
from snmjax.host import arrays
from snmjax.models import base, sums
from snmjax.models.explanation import Reason, spelled_row
from snmjax.text.events import Text


@dataclasses.dataclass(frozen=True)
class Matrix:
  """The rows of M that one pattern gives.

  Attributes:
    pattern: The feature type.
    source: The training file that was counted, from 0, or None for all of them.
    table: The rows and links.
    value_L: M_fw, in float32.
    sum_R: M_f*, in float32.
    count_L: C_fw, if it is kept so that text can be added.
  """

  pattern: Pattern
  source: int | None
  table: LinkTable
  value_L: np.ndarray
  sum_R: np.ndarray
  count_L: np.ndarray | None = None

  @property
  def name(self) -> str:
    return sums.table_name(self.pattern, self.source)


@dataclasses.dataclass(frozen=True)
class Snm(base.Scorer):
  """P(w | h) = sum_f M_fw / sum_f M_f*, over the features f of h (Pelemans, Eq. 7).

  These are the segment sums of `losses.sums`, on the host: scoring then needs neither
  JAX's start-up nor a copy of the memory-mapped tables. The first matrix is the empty
  context's, with a link to every word.
  """

  matrices: list[Matrix]
  nonzero_weights: int  # How many meta-feature weights training moved.
  # Those weights and their slots, which are kept with the counts.
  theta_W: np.ndarray | None = None
  slot_W: np.ndarray | None = None

  @property
  def history(self) -> int:
    return max(matrix.pattern.history for matrix in self.matrices)

  @property
  def ngram_tables(self) -> list[LinkTable]:
    pooled = {m.pattern.ngram_order: m.table for m in self.matrices if m.source is None}
    return base.leading_orders(pooled)

  @property
  def context_words(self) -> int:
    return max(matrix.pattern.context_words for matrix in self.matrices)

  def _matches(self, text: Text, span: range) -> "zip[tuple[Matrix, lookup.Match]]":
    patterns = [matrix.pattern for matrix in self.matrices]
    tables = [matrix.table for matrix in self.matrices]
    return zip(
      self.matrices, lookup.match_all(patterns, tables, text, span), strict=True
    )

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    target_N, total_N = np.zeros(len(span)), np.zeros(len(span))
    for matrix, match in self._matches(text, span):
      sums.add_values(target_N, match.event_F, span.start, matrix.value_L, match.link_F)
      sums.add_values(total_N, match.event_F, span.start, matrix.sum_R, match.row_F)
    return np.log(target_N / total_N)

  def distribution(self, text: Text) -> np.ndarray:
    score_V, total = np.zeros(self.matrices[0].table.links), 0.0
    for matrix, match in self._matches(text, base.last_event(text)):
      for row in match.row_F:
        sums.add_row(score_V, matrix.table, matrix.value_L, row)
        total += float(matrix.sum_R[row])
    return score_V / total

  def explain(self, text: Text, words: Sequence[str]) -> list[Reason]:
    terms = [
      (
        matrix,
        float(matrix.sum_R[m.row_F].sum()),
        arrays.gather(matrix.value_L, m.link_F).sum(),
      )
      for matrix, m in self._matches(text, base.last_event(text))
      if len(m.row_F)
    ]
    total = sum(mass for _, mass, _ in terms)
    return [
      Reason(
        m.name,
        spelled_row(m.pattern, text, words),
        "",
        mass / total,
        float(value) / mass,
      )
      for m, mass, value in terms
    ]

  def describe(self) -> dict[str, Any]:
    names = [matrix.name for matrix in self.matrices]
    tables = sums.describe_tables(names, [matrix.table for matrix in self.matrices])
    return {"meta_feature_weights": self.nonzero_weights, **tables}
