"""A trained MaxEnt model: one softmax over words, or two that factor it by class."""

import dataclasses
from typing import Any

import numpy as np

from snmjax.counts.table import LinkTable
from snmjax.host.shapes import Shapes
from snmjax.models import base, sums
from snmjax.models.maxent.factor import Factor
from snmjax.text.events import Text


@dataclasses.dataclass(frozen=True)
class MaxEnt(base.Scorer):
  """P(w | h) is one softmax (Eq. 1), or P(class | h) P(w | class, h) (Eq. 2).

  Attributes:
    factors: The softmax over words, then that over classes, if any.
    epochs: How many passes of training these weights had.
    log_z_mean: Of ln Z(h), summed over the factors.
    log_z_variance: Likewise.
    log_z_text: The text that those two were measured on: heldout or train.
    normalizes: If false, the mean of ln Z stands in for ln Z(h).
  """

  factors: list[Factor]
  epochs: int = 0
  log_z_mean: float = 0.0
  log_z_variance: float = 0.0
  log_z_text: str = "train"
  normalizes: bool = True

  def check_shapes(self, shapes: Shapes) -> None:
    by_class = [bool(factor.classes) for factor in self.factors]
    shapes.require(by_class in ([False], [False, True]), "factors")

  @property
  def is_normalized(self) -> bool:
    return self.normalizes

  def unnormalized(self) -> "MaxEnt":
    """Returns a scorer that takes Z for a constant, as NCE trains it to be."""
    return dataclasses.replace(self, normalizes=False)

  @property
  def history(self) -> int:
    return max(pattern.history for pattern in self.factors[0].patterns)

  @property
  def ngram_tables(self) -> list[LinkTable]:
    words = self.factors[0]
    by_order = {
      pattern.ngram_order: table
      for pattern, table in zip(words.patterns, words.tables, strict=True)
    }
    return base.leading_orders(by_order)

  @property
  def context_words(self) -> int:
    return max(pattern.context_words for pattern in self.factors[0].patterns)

  def condensed(self, context: Text) -> Text:
    if self.factors[0].z_by_table is None:  # It has skip-grams, tags or classes.
      return super().condensed(context)
    return base.ngram_context(self, context)

  def log_scores_and_z(self, text: Text, span: range) -> np.ndarray:
    """Returns two rows: each event's unnormalised log score, and its ln Z."""
    return np.sum([factor.log_scores_and_z(text, span) for factor in self.factors], 0)

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    if self.normalizes:
      return np.subtract(*self.log_scores_and_z(text, span))
    scores = [factor.log_scores(text, span) for factor in self.factors]
    return np.sum(scores, 0) - self.log_z_mean

  def distribution(self, text: Text) -> np.ndarray:
    of_factor = Factor.next_probs if self.normalizes else Factor.next_scores
    words, *classes = self.factors
    score_V = of_factor(words, text)
    for factor in classes:
      score_V *= of_factor(factor, text)[words.group_V]
    return score_V if self.normalizes else score_V / np.exp(self.log_z_mean)

  def describe(self) -> dict[str, Any]:
    names = [f"({pattern})" for factor in self.factors for pattern in factor.patterns]
    tables = [table for factor in self.factors for table in factor.tables]
    return {
      "epochs": self.epochs,
      "log_z_mean": self.log_z_mean,
      "log_z_variance": self.log_z_variance,
      "log_z_text": self.log_z_text,
      **sums.describe_tables(names, tables),
      "parameters": sum(table.links for table in tables),
    }
