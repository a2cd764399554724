"""Standard output that takes every byte, or else raises."""

import contextlib
import io
import os
import select
import stat
import sys
from collections.abc import Iterable
from typing import Any, TextIO

from snmjax.errors import Error
from snmjax.files import remote


class Whole(io.RawIOBase):
  """Writes all that it is given. Closing it leaves the stream below open.

  An unbuffered stream may take only a part, and one that does not block may take none.
  """

  def __init__(self, below: Any) -> None:
    self._below = below

  def writable(self) -> bool:
    return True

  def fileno(self) -> int:
    return self._below.fileno()

  def isatty(self) -> bool:
    return self._below.isatty()

  def write(self, data: Any) -> int:
    rest = memoryview(data).cast("B")
    size = len(rest)
    while rest:
      if (taken := self._below.write(rest)) is None:
        select.select([], [self._below], [])
      rest = rest[taken:]
    return size


def checked() -> TextIO:
  """Returns the process's standard output as UTF-8 text that is never cut short."""
  old = sys.__stdout__
  # Python drops what is printed to a closed stream. A read-only one refuses it.
  descriptor = old.fileno() if old else os.open(os.devnull, os.O_RDONLY)
  raw = Whole(io.FileIO(descriptor, "w", closefd=False))
  is_eager = bool(old and (old.line_buffering or old.write_through))
  return io.TextIOWrapper(io.BufferedWriter(raw), "utf-8", line_buffering=is_eager)


def check_apart(inputs: Iterable[str | os.PathLike]) -> None:
  """Refuses to print into an input, as after `>>`: reading it would never end."""
  with contextlib.suppress(OSError):
    own = os.fstat(sys.stdout.fileno())
    for path in inputs if stat.S_ISREG(own.st_mode) else ():
      if remote.identity(path) == (own.st_dev, own.st_ino):
        raise Error(f"The output goes into {path}, an input. Send it to another file.")
