"""Lets models that are trained in turn on one text count each pattern once."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import xxhash

from snmjax.host import timing


class Memo:
  """What was made from the latest arrays, up to a total `size`.

  Attributes:
    seconds_saved: The CPU time that the values which it gave out again first took.
  """

  def __init__(self, most: int, size: Callable[[Any], int]) -> None:
    self.seconds_saved, self._most, self._size = 0.0, most, size
    self._digest = b""
    self._kept: dict[Hashable, tuple[Any, float]] = {}

  def get(
    self, source: Iterable[np.ndarray | None], key: Hashable, make: Callable[[], Any]
  ) -> Any:
    """Returns make(), or what it gave before for this key and these arrays."""
    digest = xxhash.xxh3_128()
    for array in source:
      digest.update(b"-" if array is None else array.data)
    if digest.digest() != self._digest:
      self._digest, self._kept = digest.digest(), {}
    if key in self._kept:
      value, seconds = self._kept[key]
      self.seconds_saved += seconds
      return value
    start, value = timing.cpu_seconds(), make()
    held = sum(self._size(kept) for kept, _ in self._kept.values())
    if held + self._size(value) <= self._most:
      self._kept[key] = value, timing.cpu_seconds() - start
    return value
