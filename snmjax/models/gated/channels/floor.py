"""The channel that reaches every word."""

import dataclasses

import numpy as np

from snmjax.host.arguments import F32, F64, I32
from snmjax.host.native import routine
from snmjax.host.shapes import Shapes
from snmjax.models.gated.channels.expert import Evidence, Expert, Scene, Spreading
from snmjax.query.lookups import Finder


@dataclasses.dataclass(frozen=True)
class Floor(Expert):
  """A fixed distribution: uniform, or P(word | class) where the class is given.

  Attributes:
    prob_V: The distribution, in float32.
    input_IxC: What the gate is told of each given class, such as its size.
  """

  prob_V: np.ndarray
  input_IxC: np.ndarray | None = None

  def check_shapes(self, shapes: Shapes) -> None:
    shapes.fields()

  @property
  def name(self) -> str:
    return "uniform" if self.input_IxC is None else "unigram"

  @property
  def inputs(self) -> int:
    return 0 if self.input_IxC is None else len(self.input_IxC)

  @property
  def is_compiled(self) -> bool:
    return self.input_IxC is None

  def lay_out(self, finder: Finder, out: Evidence) -> Spreading:
    out.prob_KxN[0], out.live_KxN[0] = self.prob_V[0], True
    return lambda *_: self.prob_V[None]

  def observe(self, scene: Scene, out: Evidence) -> np.ndarray | None:
    out.prob_KxN[0], out.live_KxN[0] = self.prob_V.take(scene.word_N), True
    if self.input_IxC is not None:
      out.input_IxN[:] = self.input_IxC.take(scene.given_N, axis=1)
    return scene.given_V

  def spread(
    self, notes: np.ndarray | None, weight_KxN: np.ndarray, total_V: np.ndarray
  ) -> None:
    if notes is None:
      total_V += weight_KxN[0, 0] * self.prob_V[0]
    else:
      add_by_class(total_V, weight_KxN[0], notes, self.prob_V)


def add_by_class(
  total_V: np.ndarray, weight_C: np.ndarray, class_V: np.ndarray, share_V: np.ndarray
) -> None:
  """Shares each class's weight among its words."""
  weight_C = np.ascontiguousarray(weight_C, np.float64)
  size = min(len(total_V), len(class_V), len(share_V))
  _add_by_class(total_V, size, weight_C, len(weight_C) - 1, class_V, share_V)


@routine
def _add_by_class(
  total_V: F64, size: int, weight_C: F64, last: int, class_V: I32, share_V: F32
) -> None:
  for word in range(size):
    total_V[word] += weight_C[min(max(class_V[word], 0), last)] * share_V[word]
