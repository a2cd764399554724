"""Memory for arrays that grow with the corpus."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

_spare: list[np.ndarray] = []


def empty(length: int, dtype: DTypeLike) -> np.ndarray:
  """Returns an unset array. Pages that are never written cost nothing."""
  return np.empty(length, dtype)


def concatenate(parts: Sequence[np.ndarray]) -> np.ndarray:
  shape = sum(map(len, parts)), *parts[0].shape[1:]
  whole = empty(math.prod(shape), np.result_type(*{part.dtype for part in parts}))
  return np.concatenate(parts, out=whole.reshape(shape))


@contextlib.contextmanager
def scratch(length: int, dtype: DTypeLike) -> Iterator[np.ndarray]:
  """Lends an unset array. Reusing one spares the cost of faulting in fresh pages."""
  size = length * np.dtype(dtype).itemsize
  try:
    byte_B = _spare.pop()
  except IndexError:
    byte_B = np.zeros(0, np.uint8)
  if len(byte_B) < size:
    del byte_B
    byte_B = empty(size, np.uint8)
  try:
    yield byte_B[:size].view(dtype)
  finally:
    _spare.append(byte_B)


@contextlib.contextmanager
def opened() -> Iterator[None]:
  """Brackets a training run, and frees its scratch space at the end."""
  try:
    yield
  finally:
    _spare.clear()
