"""One softmax over sparse features, and its exact normaliser."""

import dataclasses
import functools

import numpy as np

from snmjax.counts import lookup
from snmjax.counts.table import LinkTable
from snmjax.features import fingerprints
from snmjax.features.pattern import Pattern
from snmjax.host import arrays
from snmjax.host.native import kernel, prefetch
from snmjax.host.shapes import Shapes
from snmjax.models import base
from snmjax.models.sums import LOOKAHEAD
from snmjax.text.events import Text


@dataclasses.dataclass(frozen=True)
class FeatureSet:
  """The features of a softmax over V outcomes, which are words or classes.

  Attributes:
    patterns: The feature types. The first is the empty context.
    tables: Their links, K in all. The first has a link to every outcome.
    class_W: In a class-factored model, the int32 class of each of W words. A softmax
      over words is then taken within the class.
  """

  patterns: list[Pattern]
  tables: list[LinkTable]
  class_W: np.ndarray | None

  @property
  def outcomes(self) -> int:
    return self.tables[0].links

  @property
  def classes(self) -> fingerprints.Classes:
    count = self.patterns[0].target_classes
    return {count: self.class_W} if count and self.class_W is not None else {}

  @functools.cached_property
  def group_V(self) -> np.ndarray:
    """Outcomes compete only with those of the same group."""
    if self.class_W is None or self.classes:
      return arrays.frozen(np.zeros(self.outcomes, np.int32))
    return arrays.frozen(self.class_W)

  @functools.cached_property
  def slots(self) -> list[slice]:
    """Where each table's links stand among all K."""
    first = arrays.offsets(np.array([table.links for table in self.tables])).tolist()
    return list(map(slice, first, first[1:]))

  def targets(self, text: Text, event_N: np.ndarray) -> np.ndarray:
    return fingerprints.targets(self.patterns[0], text, event_N, self.classes)


@dataclasses.dataclass(frozen=True)
class Factor(FeatureSet):
  """P(v | h) = exp(s(v, h)) / Z(h), where s sums the weights of active links (Eq. 1).

  Attributes:
    scale_K: exp(weight) of each link, in float32.
    z_by_table: If the longest active row determines Z, each row's Z in float32.
  """

  scale_K: np.ndarray
  z_by_table: list[np.ndarray] | None

  def check_shapes(self, shapes: Shapes) -> None:
    shapes.require(len(self.patterns) == len(self.tables) > 0, "tables")
    base.check_tables(shapes, self.tables)
    shapes.bind(K=self.slots[-1].stop)
    shapes.fields(class_W=np.int32)
    for pattern in self.patterns:
      shapes.require(pattern.class_counts <= set(self.classes), "patterns")
    shapes.bind(V=len(self.class_W) if self.class_W is not None else self.outcomes)
    if not self.classes:
      shapes.bind(V=self.outcomes)
    if self.z_by_table is not None:
      rows = [(table.rows,) for table in self.tables]
      shapes.require([z_R.shape for z_R in self.z_by_table] == rows, "z_by_table")

  def log_scores(self, text: Text, span: range) -> np.ndarray:
    """Returns s(target, h) for each event."""
    return self._log_scores(self._matches(text, span), span)

  def log_scores_and_z(self, text: Text, span: range) -> tuple[np.ndarray, np.ndarray]:
    """Returns s(target, h) and ln Z(h) for each event."""
    matches = self._matches(text, span)
    if self.z_by_table is None:
      z_N = self._z_of_union(matches, text, span)
    else:
      z_N = np.ones(len(span))
      for z_R, match in zip(self.z_by_table, matches, strict=True):
        z_N[match.event_F - span.start] = z_R.take(match.row_F)
    return self._log_scores(matches, span), np.log(z_N)

  def next_scores(self, text: Text) -> np.ndarray:
    """Returns exp(s(v, h)) for every outcome, in place of the text's last event."""
    score_V = np.ones(self.outcomes)
    matches = self._matches(text, base.last_event(text))
    for table, slots, match in zip(self.tables, self.slots, matches, strict=True):
      for links in map(table.span_of, match.row_F):
        word_N = table.word_L[links].clip(0, self.outcomes - 1)
        score_V[word_N] *= self.scale_K[slots][links]
    return score_V

  def next_probs(self, text: Text) -> np.ndarray:
    """Returns P(v | h) within each outcome's group, for the text's last event."""
    score_V = self.next_scores(text)
    return score_V / np.bincount(self.group_V, score_V)[self.group_V]

  def _matches(self, text: Text, span: range) -> list[lookup.Match]:
    return list(lookup.match_all(self.patterns, self.tables, text, span, self.classes))

  def _log_scores(self, matches: list[lookup.Match], span: range) -> np.ndarray:
    score_N = np.ones(len(span))
    for slots, match in zip(self.slots, matches, strict=True):
      _multiply(score_N, span.start, match.event_F, match.link_F, self.scale_K[slots])
    return np.log(score_N)

  @functools.cached_property
  def _word_K(self) -> np.ndarray:
    word_K = np.concatenate([table.word_L for table in self.tables])
    # A file may be damaged.
    return word_K.clip(0, self.outcomes - 1, out=word_K).view(np.uint32)

  def _z_of_union(
    self, matches: list[lookup.Match], text: Text, span: range
  ) -> np.ndarray:
    """Corrects the unigrams' Z for each outcome that some active row links to."""
    unigram_V = self.scale_K[self.slots[0]].astype(np.float64)
    group_N = self.group_V[self.targets(text, np.arange(span.start, span.stop))]
    z_N = np.bincount(self.group_V, unigram_V)[group_N]
    found = [np.zeros((0, 3), np.int64)]
    above = zip(self.tables[1:], self.slots[1:], matches[1:], strict=True)
    for table, slots, match in above:
      ends = table.start_R[match.row_F[:, None] + np.arange(2)].astype(np.int64)
      slot_Fx2 = slots.start + ends.clip(0, table.links)
      found.append(np.column_stack([match.event_F - span.start, slot_Fx2]))
    row_Fx3 = np.concatenate(found)
    row_Fx3 = row_Fx3[np.argsort(row_Fx3[:, 0], kind="stable")]
    _correct(z_N, group_N, row_Fx3, self._word_K, self.scale_K, unigram_V, self.group_V)
    return z_N


@kernel
def _multiply(
  score_N: np.ndarray,
  first_event: int,
  event_F: np.ndarray,
  link_F: np.ndarray,
  scale_L: np.ndarray,
) -> None:
  for i in range(len(event_F)):
    prefetch(scale_L, link_F[min(i + LOOKAHEAD, len(link_F) - 1)])
    if 0 <= link_F[i] < len(scale_L):
      score_N[event_F[i] - first_event] *= scale_L[link_F[i]]


@kernel
def _correct(
  z_N: np.ndarray,
  group_N: np.ndarray,
  row_Fx3: np.ndarray,
  word_K: np.ndarray,
  scale_K: np.ndarray,
  unigram_V: np.ndarray,
  group_V: np.ndarray,
) -> None:
  """Takes active rows as (event, first slot, last slot + 1), ordered by event."""
  score_V, done = unigram_V.copy(), 0
  for i in range(len(row_Fx3)):
    event, start, stop = row_Fx3[i]
    word_N, scale_N = word_K[start:stop], scale_K[start:stop]
    for link in range(len(scale_N)):
      score_V[word_N[link]] *= scale_N[link]
    if i + 1 < len(row_Fx3) and row_Fx3[i + 1, 0] == event:
      continue
    change, group = 0.0, group_N[event]
    for _, start, stop in row_Fx3[done : i + 1]:
      for word in word_K[start:stop]:
        # Resetting the score makes a word that several rows share count once.
        change += (score_V[word] - unigram_V[word]) * (group_V[word] == group)
        score_V[word] = unigram_V[word]
    z_N[event] += change
    done = i + 1
