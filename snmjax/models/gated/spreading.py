"""Turns the last event of a compiled gated model into a distribution over all words."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snmjax.features.fingerprints import Classes
from snmjax.host import arrays
from snmjax.host.arguments import F32, F64, I32, Fixed, laid
from snmjax.host.native import routine
from snmjax.models.gated.channels.expert import Spreading
from snmjax.models.gated.gate.stage import Stage
from snmjax.query.program import Program
from snmjax.text.events import Text


class _Dense(NamedTuple):
  """The D channels that are the same after any context, and the J clusterings."""

  prob_DxV: F32
  channels: Fixed
  weight_D: F32
  place_JxV: I32  # Of each word's class in `total_C`.
  share_JxV: F32
  clusterings: Fixed
  total_C: F64
  total_V: F64
  size: int


class Spreader:
  """Belongs to one program. It prepares its arrays when it is first used."""

  def __init__(
    self,
    stage: Stage,
    spreadings: Sequence[Spreading],
    weight_KxN: np.ndarray,
    size: int,
    classes: Classes,
    shares: dict[int, np.ndarray],
  ) -> None:
    self._stage, self._spreadings, self._weight_KxN = stage, spreadings, weight_KxN
    self._size, self._classes, self._shares = size, classes, shares
    self._weight_K = np.zeros(len(weight_KxN))
    self._row_T = np.zeros(len(spreadings), np.int64)

  @functools.cached_property
  def _parts(self) -> tuple:
    counts = sorted({expert.target_classes for expert in self._stage.experts} - {0})
    start_J = arrays.offsets(np.array(counts, int))
    total_V, total_C = np.zeros(self._size), np.zeros(start_J[-1])
    parts = [total_V, *np.split(total_C, start_J[1:-1])]
    totals = dict(zip([0, *counts], parts, strict=False))
    steps, dense, dense_K = [], [], np.zeros(len(self._weight_K), bool)
    for (expert, own), spreading in zip(self._stage, self._spreadings, strict=True):
      part = spreading(self._weight_K[own], totals[expert.target_classes], self._row_T)
      if isinstance(part, np.ndarray):
        dense_K[own] = True
        dense.append(part)
      else:
        steps.append(part)
    places = [
      self._classes[count].clip(0, count - 1) + start
      for count, start in zip(counts, start_J, strict=False)
    ]
    prob_DxV = np.concatenate(dense, dtype=np.float32)
    weight_D = np.zeros(len(prob_DxV), np.float32)
    by_class = (
      np.array(places, np.int32),
      np.array([self._shares[k] for k in counts], np.float32),
    )
    given = prob_DxV, len(weight_D), weight_D, *by_class, len(counts), total_C, total_V
    return steps, dense_K, weight_D, total_C, laid(_Dense, (*given, self._size))

  def __call__(self, program: Program, text: Text) -> np.ndarray:
    steps, dense_K, weight_D, total_C, dense = self._parts
    rows = program.last_rows(text)
    self._row_T[: len(rows)] = rows
    self._weight_K[:] = self._weight_KxN[:, program.size_2[0] - 1]
    self._weight_K /= self._weight_K.sum()
    weight_D[:], total_C[:] = self._weight_K[dense_K], 0
    for step in steps:
      step()
    _add_up(dense, prob_V := np.empty(self._size))
    return prob_V


@routine
def _add_up(dense: _Dense, prob_V: F64) -> None:
  """Leaves `total_V` zeroed for the next call."""
  size, total_V = dense.size, dense.total_V
  for word in range(size):
    prob = np.float32(0)
    for d in range(dense.channels):
      prob += dense.weight_D[d] * dense.prob_DxV[d * size + word]
    prob_V[word], total_V[word] = total_V[word] + prob, 0
  for word in range(size):
    total = prob_V[word]
    for j in range(dense.clusterings):
      at = j * size + word
      total += dense.total_C[dense.place_JxV[at]] * dense.share_JxV[at]
    prob_V[word] = total
