"""A trained gated SNM."""

import dataclasses
import functools
from typing import Any

import numpy as np

from snmjax import parallel
from snmjax.counts.table import Table
from snmjax.features.fingerprints import Classes
from snmjax.models import base
from snmjax.models.gated import floor, gate
from snmjax.models.gated.counted import Counted
from snmjax.models.gated.expert import Evidence, Expert, Scene
from snmjax.models.gated.stage import Stage
from snmjax.text.events import Text


@dataclasses.dataclass(frozen=True)
class Gated(base.Scorer):
  """P(w | h) = sum_k softmax(g(x(h)))_k P_k(w | h), over the channels k of `words`.

  A channel that predicts a class is multiplied by P(w | class). For the finest classes
  that is a gated mixture too, `within`; for the others it is the unigram's share. Both
  stages are mixtures of distributions whose weights ignore what they predict, so the
  model sums to one with no pass over the vocabulary.

  Attributes:
    size: The number of words.
    classes: The class of each word, for each number of classes.
    shares: Likewise, each word's unigram probability within its class.
    words: The mixture that predicts the word or its class.
    within: The mixture that predicts the word given its finest class, if there is one.
  """

  size: int
  classes: Classes
  shares: dict[int, np.ndarray]
  words: Stage
  within: Stage | None = None

  @property
  def experts(self) -> list[Expert]:
    return self.words.experts + (self.within.experts if self.within else [])

  @functools.cached_property
  def history(self) -> int:
    return max(expert.history for expert in self.experts)

  @functools.cached_property
  def context_words(self) -> int:
    return max(expert.context_words for expert in self.experts)

  @property
  def batch_events(self) -> int:
    # A cache reads its window again for each batch.
    return max(1 << 12, self.history)

  @functools.cached_property
  def ngram_tables(self) -> list[Table]:
    pooled = [
      e for e in self.words.experts if isinstance(e, Counted) and e.source is None
    ]
    return base.leading_orders({e.pattern.ngram_order: e.table for e in pooled})

  @functools.cached_property
  def _finest(self) -> int:
    """The number of classes that `within` is given, or -1."""
    return max(self.classes) if self.within else -1

  @functools.cached_property
  def uses_within_K(self) -> np.ndarray:
    return np.array(
      [
        e.target_classes == self._finest for e in self.words.experts for _ in e.channels
      ],
      np.float32,
    )

  @functools.cached_property
  def _class_counts(self) -> dict[int, int]:
    return {count: int(class_V.max()) + 1 for count, class_V in self.classes.items()}

  def observe(self, text: Text, span: range) -> tuple[Evidence, Evidence | None]:
    """Returns the evidence of `words` and of `within` on some events."""
    scene = Scene(text, span, self.classes)
    words, _ = self.words.observe(scene)
    for expert, own in self.words:
      if expert.target_classes not in (0, self._finest):
        words.prob_KxN[own] *= self.shares[expert.target_classes].take(scene.word_N)
    if self.within is None:
      return words, None
    given = Scene(text, span, self.classes, self.classes[self._finest])
    return words, self.within.observe(given)[0]

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    with parallel.one_blas_thread():
      words, within = self.observe(text, span)
      within_N = 1.0
      if self.within and within:
        within_N = np.sum(self.within.weights(within) * within.prob_KxN, axis=0)
      weight_KxN = self.words.weights(words)
      prob_N = gate.mixture(weight_KxN, words.prob_KxN, self.uses_within_K, within_N)
    return np.log(prob_N, dtype=np.float64)

  def distribution(self, text: Text) -> np.ndarray:
    scene = Scene(text, base.last_event(text), self.classes)
    evidence, notes = self.words.observe(scene)
    weight_Kx1 = self.words.weights(evidence)
    sizes = {0: self.size, **self._class_counts}
    totals = {count: np.zeros(size, np.float32) for count, size in sizes.items()}
    for (expert, own), note in zip(self.words, notes, strict=True):
      expert.spread(note, weight_Kx1[own], totals[expert.target_classes])
    total_V = totals.pop(0)
    for count, total_C in totals.items():
      if self.within and count == self._finest:
        given = Scene(text, scene.span, self.classes, self.classes[count], len(total_C))
        evidence, notes = self.within.observe(given)
        weight_KxC = self.within.weights(evidence) * total_C
        for (expert, own), note in zip(self.within, notes, strict=True):
          expert.spread(note, weight_KxC[own], total_V)
      elif total_C.any():
        floor.add_by_class(total_V, total_C, self.classes[count], self.shares[count])
    return total_V.astype(np.float64)

  def describe(self) -> dict[str, Any]:
    rows: list[dict[str, Any]] = []
    for stage, suffix in ((self.words, ""), (self.within, " | class")):
      for expert in stage.experts if stage else []:
        rows.append(
          {"name": expert.name + suffix, "channels": " ".join(expert.channels)}
        )
        if isinstance(expert, Counted):
          rows[-1] |= {"rows": expert.table.rows, "links": expert.table.links}
    return {
      "parameters": sum(expert.parameters for expert in self.experts)
      + sum(gate.size(stage.gate) for stage in (self.words, self.within) if stage),
      "history": self.history,
      "tables": rows,
    }
