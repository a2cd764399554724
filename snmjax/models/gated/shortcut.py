"""The whole distribution after one context, in a few compiled calls.

Asking each expert in turn costs more in Python than the arithmetic does, and the dense
channels would each pass over the vocabulary. Here the count tables are one array of
addresses, and the uniform, the unigrams and the classes share one pass. It serves
models of one stage whose tables have fixed places, such as `gated`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from snmjax.counts import table as tables
from snmjax.features import fingerprints
from snmjax.host import arrays, hashing
from snmjax.host.native import Int, array_at, inlined, kernel
from snmjax.models import base
from snmjax.models.gated.channels import cache, counted
from snmjax.models.gated.channels.cache import Cache
from snmjax.models.gated.channels.counted import Counted
from snmjax.models.gated.channels.expert import Evidence, Expert
from snmjax.models.gated.channels.floor import Floor
from snmjax.models.gated.gate.stage import Stage
from snmjax.text.events import BOUNDARY, UNKNOWN, Text

_MOST_WORDS, _MOST_CLUSTERINGS = 6, 3
# What the kernels know of one expert. A cache has a window, and no arrays.
_PLAN = np.dtype(
  [
    (name, np.int64)
    for name in ("keys", "starts", "words", "directory", "excess", "totals")
  ]
  + [
    (name, np.int64)
    for name in ("rows", "links", "slots", "width", "wide_links", "wide_rows")
  ]
  + [
    (name, np.int64)
    for name in ("channel", "input", "target", "window", "tau", "places")
  ]
  + [("keeps_unknown", np.int64)]
  + [(name, np.int64, _MOST_WORDS) for name in ("back", "alphabet")]
)
_SEED = np.uint64(fingerprints.SEED)


def _fits(expert: Expert) -> bool:
  if not isinstance(expert, Counted | Cache):
    return False
  pattern = expert.pattern
  if (
    pattern.slide or pattern.tagged or pattern.padded or len(pattern.back) > _MOST_WORDS
  ):
    return False
  if isinstance(expert, Cache):
    return expert.in_line and len(expert.taus) == 1 and not pattern.target_classes
  return (
    expert.whole_RxK is None
    and expert.table.start_R.dtype == np.uint32
    and {expert.excess_LxJ.dtype.char, expert.row_RxS.dtype.char} <= {"H", "I"}
  )


@dataclasses.dataclass(frozen=True)
class Shortcut:
  """Valid for as long as its stage lives.

  Attributes:
    stage: Its first experts are the floor and the unigrams.
    plan_E: The experts after the floor.
    class_KxV: Each word's class in each clustering.
    kind_V: Words of one kind have the same unigram statistics.
    unigram_JxU: What each unigram channel gives a word of each kind.
    count_U: Such a word's count, or 1 if it was never seen.
    total_KxC: Each class's count.
  """

  stage: Stage
  plan_E: np.ndarray
  class_KxV: np.ndarray
  kind_V: np.ndarray
  unigram_JxU: np.ndarray
  count_U: np.ndarray
  total_KxC: np.ndarray

  @classmethod
  def of(
    cls, stage: Stage, classes: Mapping[int, np.ndarray], size: int
  ) -> "Shortcut | None":
    floor, unigrams, *_ = stage.experts
    if len(classes) > _MOST_CLUSTERINGS or not all(map(_fits, stage.experts[1:])):
      return None
    assert isinstance(floor, Floor) and isinstance(unigrams, Counted)
    mass_VxJ = np.zeros((size, len(unigrams.channels)), np.int64)
    seen_L = np.clip(unigrams.table.word_L, 0, size - 1)
    mass_VxJ[seen_L, 0], mass_VxJ[seen_L, 1:] = 1, unigrams.excess_LxJ
    kind_V, first_U = hashing.factorize(hashing.fingerprint(*mass_VxJ.T))
    count_V = mass_VxJ[:, 1] + 1.0
    most = max(classes, default=1)
    class_KxV = np.zeros((_MOST_CLUSTERINGS, size), np.uint16)
    for k, class_V in enumerate(classes.values()):
      class_KxV[k] = np.clip(class_V, 0, most - 1)
    return cls(
      stage,
      _plan(stage, {0: -1} | {count: k for k, count in enumerate(classes)}),
      class_KxV,
      kind_V.view(np.uint32),
      (mass_VxJ[first_U] / np.maximum(mass_VxJ.sum(axis=0), 1)).T.copy(),
      count_V[first_U],
      np.maximum([np.bincount(class_V, count_V, most) for class_V in class_KxV], 1),
    )

  def distribution(self, text: Text) -> np.ndarray:
    stage, event = self.stage, base.last_event(text).start
    evidence = Evidence.zeros(
      stage.channel_spans[-1].stop, stage.input_spans[-1].stop, 1
    )
    context = self.plan_E, self.class_KxV, text.word_T, text.reach_T, event
    row_E = np.empty(len(self.plan_E), np.int64)
    _observe(*context, row_E, evidence.live_KxN, evidence.input_IxN)
    weight_Kx1 = stage.weights(evidence)
    by_class_KxC, total_V = np.zeros(self.total_KxC.shape), np.empty(len(self.kind_V))
    _spread(*context, row_E, weight_Kx1, by_class_KxC, total_V, True)
    by_kind_U = weight_Kx1[stage.channel_spans[1], 0] @ self.unigram_JxU
    by_kind_U += weight_Kx1[0, 0] / len(total_V)
    by_class_KxC /= self.total_KxC
    _fill(total_V, self.kind_V, by_kind_U, self.count_U, self.class_KxV, by_class_KxC)
    _spread(*context, row_E, weight_Kx1, by_class_KxC, total_V, False)
    return total_V


def _plan(stage: Stage, alphabets: Mapping[int, int]) -> np.ndarray:
  plan_E = np.zeros(len(stage.experts), _PLAN)
  spans = zip(stage.channel_spans, stage.input_spans, strict=True)
  for plan, expert, (own, told) in zip(plan_E, stage.experts, spans, strict=True):
    if not isinstance(expert, Counted | Cache):
      continue
    pattern = expert.pattern
    fields: dict[str, Any] = {
      "channel": own.start,
      "input": told.start,
      "target": alphabets[pattern.target_classes],
      "places": len(pattern.back),
      "back": arrays.padded(np.array(pattern.back, int), _MOST_WORDS),
      "alphabet": arrays.padded(
        np.array([alphabets[k] for k in pattern.classes], int), _MOST_WORDS
      ),
    }
    if isinstance(expert, Cache):
      fields |= {
        "window": expert.window,
        "tau": expert.taus[0],
        "keeps_unknown": expert.keeps_unknown,
      }
    else:
      table = expert.table
      columns = (
        table.key_R,
        table.start_R,
        table.word_L,
        table.directory_S,
        expert.excess_LxJ,
        expert.row_RxS,
      )
      sizes = table.rows, table.links, len(table.directory_S), len(expert.statistics)
      wide = expert.excess_LxJ.itemsize > 2, expert.row_RxS.itemsize > 2
      values = [*(column.ctypes.data for column in columns), *sizes, *wide]
      fields |= dict(zip(_PLAN.names or (), values, strict=False))
    for name, value in fields.items():
      plan[name] = value
  return plan_E[1:]


@inlined
def _key(
  plan: Any, class_KxV: np.ndarray, word_T: np.ndarray, reach_T: np.ndarray, event: int
) -> Int:
  """Returns an event's key, as `fingerprints.features` does, or 0 if it has none."""
  state = _SEED
  for place in range(plan.places):
    if plan.back[place] > reach_T[event]:
      return np.uint64(0)
    word = fingerprints.word_back(word_T, reach_T, event, plan.back[place])
    alphabet = plan.alphabet[place]
    state = hashing.extend(state, word if alphabet < 0 else class_KxV[alphabet, word])
  return hashing.finish(state)


@inlined
def _recall_line(
  plan: Any,
  class_KxV: np.ndarray,
  word_T: np.ndarray,
  reach_T: np.ndarray,
  event: int,
  past_M: np.ndarray,
) -> int:
  """Lists the events that a line's cache holds, newest first. Returns how many."""
  key, count = _key(plan, class_KxV, word_T, reach_T, event), 0
  ages = min(np.int64(reach_T[event]), plan.window, event) if key else 0
  for past in range(event - 1, event - ages - 1, -1):
    word = word_T[past]
    is_kept = word != BOUNDARY and (plan.keeps_unknown != 0 or word != UNKNOWN)
    past_M[count] = past
    count += is_kept and _key(plan, class_KxV, word_T, reach_T, past) == key
  return count


@kernel
def _observe(
  plan_E: np.ndarray,
  class_KxV: np.ndarray,
  word_T: np.ndarray,
  reach_T: np.ndarray,
  event: int,
  row_E: np.ndarray,
  live_Kx1: np.ndarray,
  input_Ix1: np.ndarray,
) -> None:
  """Fills in what the gate needs."""
  live_Kx1[0, 0], past_M = 1, np.empty(cache.LINE_WINDOW + 1, np.int64)
  for e in range(len(plan_E)):
    plan = plan_E[e]
    live, told, row_E[e] = live_Kx1[plan.channel :], input_Ix1[plan.input :], -1
    if plan.window:
      count = _recall_line(plan, class_KxV, word_T, reach_T, event, past_M)
      total, targets = 0.0, 0
      for i in range(count):
        total += np.exp((past_M[i] - event) / plan.tau)
        first = 0
        while word_T[past_M[first]] != word_T[past_M[i]]:
          first += 1
        targets += first == i
      if count:
        live[0, 0], told[0, 0] = 1, np.log1p(total * cache.TOTAL_SCALE)
        told[1, 0], told[2, 0] = np.log1p(targets), np.log1p(event - past_M[0])
      continue
    key = _key(plan, class_KxV, word_T, reach_T, event)
    if key and plan.rows:
      guess = tables.guess_row(
        array_at(plan.directory, (plan.slots,), np.uint32), plan.rows, key
      )
      row_E[e] = tables.settle_row(
        array_at(plan.keys, (plan.rows,), np.uint64), guess, key
      )
    if row_E[e] >= 0:
      start_R = array_at(plan.starts, (plan.rows + 1,), np.uint32)
      shape = plan.rows, plan.width + 2
      if plan.wide_rows:
        counted.report_row(
          start_R, array_at(plan.totals, shape, np.uint32), row_E[e], 0, live, told
        )
      else:
        counted.report_row(
          start_R, array_at(plan.totals, shape, np.uint16), row_E[e], 0, live, told
        )
      for i in range(plan.width + 2):
        told[i, 0] = np.log1p(told[i, 0])


@kernel
def _spread(
  plan_E: np.ndarray,
  class_KxV: np.ndarray,
  word_T: np.ndarray,
  reach_T: np.ndarray,
  event: int,
  row_E: np.ndarray,
  weight_Kx1: np.ndarray,
  by_class_KxC: np.ndarray,
  total_V: np.ndarray,
  classes: bool,
) -> None:
  """Adds the rows that predict classes, or else words. The unigrams are left out."""
  total_S, past_M = np.zeros(3), np.empty(cache.LINE_WINDOW + 1, np.int64)
  for e in range(1, len(plan_E)):
    plan, row = plan_E[e], row_E[e]
    if classes != (plan.target >= 0):
      continue
    out = by_class_KxC[plan.target] if classes else total_V
    if plan.window:
      count, total = _recall_line(plan, class_KxV, word_T, reach_T, event, past_M), 0.0
      for past in past_M[:count]:
        total += np.exp((past - event) / plan.tau)
      for past in past_M[:count]:
        fade = np.exp((past - event) / plan.tau)
        out[word_T[past]] += weight_Kx1[plan.channel, 0] * fade / total
    if row < 0:
      continue
    shape = plan.rows, plan.width + 2
    for j in range(plan.width):
      narrow = array_at(plan.totals, shape, np.uint16)
      wide = array_at(plan.totals, shape, np.uint32)
      total_S[j] = wide[row, j] if plan.wide_rows else narrow[row, j]
    start_R = array_at(plan.starts, (plan.rows + 1,), np.uint32)
    word_L = array_at(plan.words, (plan.links,), np.int32)
    shape = plan.links, plan.width
    weight_K = weight_Kx1[plan.channel :, 0]
    if plan.wide_links:
      excess_LxJ = array_at(plan.excess, shape, np.uint32)
      counted.add_row(start_R, word_L, excess_LxJ, total_S, row, weight_K, out)
    else:
      narrow_LxJ = array_at(plan.excess, shape, np.uint16)
      counted.add_row(start_R, word_L, narrow_LxJ, total_S, row, weight_K, out)


@kernel
def _fill(
  total_V: np.ndarray,
  kind_V: np.ndarray,
  by_kind_U: np.ndarray,
  count_U: np.ndarray,
  class_KxV: np.ndarray,
  by_class_KxC: np.ndarray,
) -> None:
  for word in range(len(total_V)):
    per_count = 0.0
    for k in range(_MOST_CLUSTERINGS):
      per_count += by_class_KxC[k, class_KxV[k, word]]
    total_V[word] = by_kind_U[kind_V[word]] + count_U[kind_V[word]] * per_count
