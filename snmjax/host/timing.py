"""CPU time, without the compiling of kernels that only a first run pays for."""

import functools
import time
from typing import Any

from numba.core import event


class _Compiler(event.Listener):
  """Sums the time of numba's compilations, which nest, and run one at a time."""

  def __init__(self) -> None:
    self.seconds, self._depth, self._start = 0.0, 0, 0.0

  def on_start(self, _: Any) -> None:
    if not self._depth:
      self._start = time.thread_time()
    self._depth += 1

  def on_end(self, _: Any) -> None:
    self._depth -= 1
    if not self._depth:
      self.seconds += time.thread_time() - self._start


@functools.cache
def _compiler() -> _Compiler:
  event.register("numba:compile", compiler := _Compiler())
  return compiler


def cpu_seconds() -> float:
  """Returns a clock of this process's time on all threads."""
  return time.process_time() - _compiler().seconds
