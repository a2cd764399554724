"""CPU time, without the compiling of kernels that only a first run pays for."""

import functools
import time
from typing import Any


@functools.cache
def _compiling() -> list[float]:
  """Returns a running total of the time of numba's compilations, which nest."""
  from numba.core import event

  total, starts = [0.0], []

  class Timer(event.Listener):
    def on_start(self, _: Any) -> None:
      starts.append(time.thread_time())

    def on_end(self, _: Any) -> None:
      start = starts.pop()
      total[0] += 0 if starts else time.thread_time() - start

  event.register("numba:compile", Timer())
  return total


def cpu_seconds() -> float:
  """Returns a clock of this process's time on all threads."""
  return time.process_time() - _compiling()[0]
