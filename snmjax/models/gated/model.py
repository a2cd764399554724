"""A trained gated SNM."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax import parallel
from snmjax.counts.table import Table
from snmjax.features.fingerprints import Classes
from snmjax.features.pattern import Pattern
from snmjax.models import base
from snmjax.models.explanation import Reason, spelled_row
from snmjax.models.gated import floor, gate
from snmjax.models.gated.counted import Counted
from snmjax.models.gated.expert import Evidence, Expert, Scene
from snmjax.models.gated.shortcut import Shortcut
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
  def stages(self) -> list[Stage]:
    return [self.words, self.within] if self.within else [self.words]

  def with_stages(self, stages: list[Stage]) -> "Gated":
    return Gated(self.size, self.classes, self.shares, *stages)

  @property
  def experts(self) -> list[Expert]:
    return [expert for stage in self.stages for expert in stage.experts]

  @functools.cached_property
  def history(self) -> int:
    return max(expert.history for expert in self.experts)

  @functools.cached_property
  def context_words(self) -> int:
    return max(expert.context_words for expert in self.experts)

  @property
  def batch_events(self) -> int:
    # A cache reads its window again for each batch. Rows of evidence that lay a power
    # of two apart would compete for the same lines of the processor's cache.
    return max(1 << 12, self.history) + 48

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

  def observe(self, text: Text, span: range) -> list[Evidence]:
    """Returns each stage's evidence on some events."""
    scene = Scene(text, span, self.classes)
    words, _ = self.words.observe(scene)
    for expert, own in self.words:
      if expert.target_classes not in (0, self._finest):
        words.prob_KxN[own] *= self.shares[expert.target_classes].take(scene.word_N)
    if self.within is None:
      return [words]
    return [words, self.within.observe(scene.given(self.classes[self._finest]))[0]]

  def _weights(self, evidence: list[Evidence]) -> list[np.ndarray]:
    return list(map(Stage.weights, self.stages, evidence))

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    with parallel.one_blas_thread():
      evidence = self.observe(text, span)
      prob_N = gate.mixture(self._weights(evidence), evidence, self.uses_within_K)
    return np.log(prob_N, dtype=np.float64)

  @functools.cached_property
  def _shortcut(self) -> Shortcut | None:
    return None if self.within else Shortcut.of(self.words, self.classes, self.size)

  def distribution(self, text: Text) -> np.ndarray:
    if self._shortcut:
      return self._shortcut.distribution(text)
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
        given = scene.given(self.classes[count], each_class=len(total_C))
        evidence, notes = self.within.observe(given)
        weight_KxC = self.within.weights(evidence) * total_C
        for (expert, own), note in zip(self.within, notes, strict=True):
          expert.spread(note, weight_KxC[own], total_V)
      elif total_C.any():
        floor.add_by_class(total_V, total_C, self.classes[count], self.shares[count])
    return total_V.astype(np.float64)

  def explain(self, text: Text, words: Sequence[str]) -> list[Reason]:
    evidence = self.observe(text, base.last_event(text))
    weights = self._weights(evidence)
    prob_K = evidence[0].prob_KxN[:, 0]
    if self.within:
      within = np.sum(weights[1] * evidence[1].prob_KxN)
      prob_K = np.where(self.uses_within_K, prob_K * within, prob_K)
    return [
      Reason(
        expert.name,
        spelled_row(getattr(expert, "pattern", Pattern()), text, words),
        channel,
        float(weights[0][k, 0]),
        float(prob_K[k]),
      )
      for expert, own in self.words
      for k, channel in enumerate(expert.channels, own.start)
      if evidence[0].live_KxN[k, 0]
    ]

  def describe(self) -> dict[str, Any]:
    rows: list[dict[str, Any]] = []
    for stage, suffix in zip(self.stages, ("", "|class"), strict=False):
      for expert, own in stage:
        row = {"name": expert.name + suffix, "channels": " ".join(expert.channels)}
        rows.append(row)
        if stage.usage_K is not None:
          rows[-1]["usage"] = round(float(stage.usage_K[own].sum()), 4)
        if isinstance(expert, Counted):
          rows[-1] |= {"rows": expert.table.rows, "links": expert.table.links}
    parameters = sum(expert.parameters for expert in self.experts)
    return {
      "parameters": parameters + gate.size([stage.gate for stage in self.stages]),
      "history": self.history,
      "tables": rows,
    }
