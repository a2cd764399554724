"""Some experts and the gate that weighs them."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from snmjax.models.gated.channels.expert import Evidence, Expert, Scene
from snmjax.models.gated.gate.weighing import Params, weights


@dataclasses.dataclass(frozen=True)
class Stage:
  """A mixture of K channels.

  Attributes:
    experts: Where the channels come from.
    gate: The gate's weights. Without one, the live channels have equal weights.
    usage_K: Each channel's mean weight on held-out text.
  """

  experts: list[Expert]
  gate: Params | None = None
  usage_K: np.ndarray | None = None

  @functools.cached_property
  def channel_spans(self) -> list[slice]:
    return _consecutive([len(expert.channels) for expert in self.experts])

  @functools.cached_property
  def input_spans(self) -> list[slice]:
    return _consecutive([expert.inputs for expert in self.experts])

  def __iter__(self) -> Iterator[tuple[Expert, slice]]:
    """Yields each expert with its channels."""
    return zip(self.experts, self.channel_spans, strict=True)

  def observe(self, scene: Scene) -> tuple[Evidence, list[Any]]:
    """Returns the evidence, and each expert's notes."""
    channels, inputs = self.channel_spans[-1].stop, self.input_spans[-1].stop
    prob, live, numbers = evidence = Evidence.zeros(channels, inputs, len(scene))
    notes = [
      expert.observe(scene, Evidence(prob[own], live[own], numbers[told]))
      for (expert, own), told in zip(self, self.input_spans, strict=True)
    ]
    return evidence, notes

  def weights(self, evidence: Evidence) -> np.ndarray:
    if self.gate is None:
      return evidence.live_KxN / evidence.live_KxN.sum(axis=0, dtype=np.float32)
    return weights(self.gate, evidence.input_IxN, evidence.live_KxN)


def _consecutive(lengths: list[int]) -> list[slice]:
  starts = [0, *itertools.accumulate(lengths)]
  return list(map(slice, starts, starts[1:]))
