"""Turns SIGTERM and Ctrl-C into exceptions that cannot be lost.

As an exception, a stop unwinds through the code that removes partial files. But Python
drops one that is raised in a finaliser or in a callback from C, and compiling runs many
of both. So the signal is sent again until its exception is seen on its way out.
"""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

from snmjax.errors import Terminated

_STOPS = {signal.SIGTERM: Terminated, signal.SIGINT: KeyboardInterrupt}
_AGAIN_SECONDS = 0.05


def _is_unwinding() -> bool:
  error = sys.exception()
  while error is not None and type(error) not in _STOPS.values():
    error = error.__context__
  return error is not None


def _is_in_llvm(frame: FrameType | None) -> bool:
  """An exception in a callback of LLVM's would leave it with half of a result."""
  names = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(frame))
  return any(name.startswith("llvmlite.binding") for name in names)


class Stopper:
  """Handles the signals for the rest of the process's life."""

  def __init__(self) -> None:
    self._asked: signal.Signals | None = None
    self._is_running = False

  def _handle(self, number: int, frame: FrameType | None) -> None:
    if self._asked is None:
      self._asked = signal.Signals(number)
      threading.Thread(target=self._insist, daemon=True).start()
    if self._is_running and not (_is_unwinding() or _is_in_llvm(frame)):
      raise _STOPS[self._asked]

  def _insist(self) -> None:
    while self._asked and self._is_running:
      time.sleep(_AGAIN_SECONDS)
      os.kill(os.getpid(), self._asked)

  def _report(self, dropped: Any) -> None:
    if dropped.exc_type not in _STOPS.values():
      sys.__unraisablehook__(dropped)

  def run(self, command: Callable[[], int]) -> int:
    """Returns a command's exit status."""
    sys.unraisablehook = self._report
    try:
      self._is_running = True
      for number in _STOPS:
        # A shell's background job ignores Ctrl-C, and must go on doing so.
        if number != signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
          signal.signal(number, self._handle)
      status = command()
      self._is_running = False
    except BaseException:
      self._is_running = False
      if self._asked is None:
        raise
      status = 128 + self._asked  # A library may have wrapped it in its own exception.
    return status
