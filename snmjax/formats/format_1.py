"""What only files of format 1 hold: quantised models that must be unpacked whole."""

import dataclasses
from typing import Any

import numpy as np

from snmjax.counts import packing
from snmjax.host import arrays
from snmjax.host.columns import PackedColumn


@dataclasses.dataclass(frozen=True)
class Integers:
  """N integers below 2**32, of `bits` bits each. Ascending ones are stored as gaps."""

  block_B: np.ndarray
  length: int
  bits: int
  are_gaps: bool
  dtype: str

  def unpack(self) -> np.ndarray:
    if not 0 <= self.length * self.bits <= 8 * self.block_B.nbytes or self.bits > 32:
      raise ValueError("an array of integers is cut short")
    column = PackedColumn(self.block_B, self.length, self.bits, 0, self.bits, "uint32")
    code_N = column[:]
    if self.are_gaps:
      np.cumsum(code_N, out=code_N)
    return code_N.astype(self.dtype, copy=False)


@dataclasses.dataclass(frozen=True)
class Floats:
  """Codes into a codebook of K values, and X exceptions with their places."""

  codes: Integers
  value_K: np.ndarray
  places: Integers
  value_X: np.ndarray

  def unpack(self) -> np.ndarray:
    value_N = self.value_K.take(self.codes.unpack(), mode="clip")
    value_N.put(self.places.unpack(), self.value_X, mode="clip")
    return value_N


def _unpacked(contents: Any) -> Any:
  return packing.mapped(
    contents,
    lambda node: isinstance(node, Integers | Floats),
    lambda array: arrays.frozen(array.unpack()),
  )


QUANTIZED = "packed/model"
TYPES = {
  QUANTIZED: _unpacked,
  "packed/integers": Integers,
  "packed/floats": Floats,
}
RENAMED = {
  "class_ngram/model": "class/model",
  "gated/counted": "counts/channels",
  "gated/cache": "cache/channels",
}
