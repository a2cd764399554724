"""Memory for arrays that grow with the corpus.

While a run's budget lasts they are ordinary arrays. After that they are temporary files
mapped into memory, which the same code reads and writes. Code stays within the budget
by taking its large arrays from here, by going over them in pieces, and by reserving
what must stay in memory. `host.paging` limits how much of the files is resident.
"""

import contextlib
import functools
import math
import mmap
import os
import tempfile
import threading
import weakref
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from snmjax import progress
from snmjax.host import container, memory, paging
from snmjax.runtime.folder import Folder

# Shares of the budget that remains once the libraries are loaded.
_ARRAY_SHARE = 0.3
_ROOM_SHARE = 0.3

_LATER_BYTES = 200 << 20  # For compiled code and small arrays, which come later.
_SMALL_BYTES = 1 << 18  # Not worth a file.
_PIECE_BYTES = 1 << 22
_MUCH_BYTES = 1 << 28
_MOST_FILES = 10_240  # What macOS allows.


@functools.cache
def _allow_many_files() -> None:
  """Each mapped array holds a descriptor, and a skip-gram model has thousands."""
  with contextlib.suppress(ImportError, OSError, ValueError):
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _MOST_FILES:
      allowed = _MOST_FILES if hard < 0 else min(hard, _MOST_FILES)
      resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))


class Workspace:
  """A budget, and the folder that takes what does not fit.

  Attributes:
    folder: Where the files go.
    spare: Arrays that `scratch` has lent, and will lend again.
    sweeper: What keeps the files' pages within the budget.
  """

  def __init__(self, budget: int, folder: Folder) -> None:
    self.folder = folder
    self.spare: list[np.ndarray] = []
    self.sweeper = paging.Sweeper(budget)
    self._budget, self._taken, self._reserved = budget, 0, 0
    self._spilled, self._lock = 0, threading.RLock()

  @functools.cached_property
  def _overhead(self) -> int:
    """Measured at first use, by when a family has imported JAX if it needs it."""
    return memory.resident() + _LATER_BYTES

  @property
  def _usable(self) -> int:
    return max(self._budget - self._overhead - self._reserved, self._budget // 4)

  @property
  def room(self) -> int:
    """The bytes that one step may use for scratch space."""
    return int(_ROOM_SHARE * self._usable)

  @property
  def allowance(self) -> int:
    """The bytes that arrays may take before they go to disk."""
    return int(_ARRAY_SHARE * self._usable)

  def take(self, size: int) -> bool:
    """Draws on the allowance for arrays, if it suffices."""
    with self._lock:
      fits = self._taken + size <= self.allowance
      self._taken += size * fits
      return fits

  def give_back(self, size: int) -> None:
    with self._lock:
      self._taken -= size

  def reserve(self, size: int, purpose: str, remedy: str) -> None:
    told, self._reserved = self._reserved, max(self._reserved, size)
    self.spare.clear()
    needed = (self._overhead + size) / paging.CEILING_SHARE
    if needed > self._budget and size > told:
      self.sweeper.has_warned = True
      progress.log.warning(
        "This run needs about %s of memory, and may not keep to --memory=%s, because "
        "%s cannot go to disk. To need less, %s.",
        *(memory.shown(needed), memory.shown(self._budget), purpose, remedy),
      )

  def empty(self, length: int, dtype: DTypeLike) -> np.ndarray:
    size = int(length) * np.dtype(dtype).itemsize
    if size < _SMALL_BYTES:
      return np.empty(length, dtype)
    if self.take(size):
      weakref.finalize(array := np.empty(length, dtype), self.give_back, size)
      return array
    file = self.new_file()
    with self.folder.writing():
      # Reserving the blocks turns a full disk into an error now, not a crash later.
      if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
      file.truncate(size)
    return self.mapped(file, dtype)

  def new_file(self) -> IO[bytes]:
    """Returns a file with no name, which no crash can leave behind."""
    _allow_many_files()
    with self.folder.writing():
      return tempfile.TemporaryFile(dir=self.folder.parent)

  def mapped(self, file: IO[bytes], dtype: DTypeLike) -> np.ndarray:
    """Maps and closes a file."""
    with self.folder.writing(), file:
      file.flush()
      data = mmap.mmap(file.fileno(), 0)
    before, self._spilled = self._spilled, self._spilled + len(data)
    is_first_much = before < _MUCH_BYTES <= self._spilled
    if is_first_much and container.is_in_memory(self.folder.parent):
      progress.log.warning(
        "%s is kept in memory, so to spill there frees none. Name a folder on a disk "
        "with --temp_dir.",
        self.folder.parent,
      )
    self.sweeper.watch(data)
    return self.sweeper.paced(np.frombuffer(data, dtype))

  def close(self) -> None:
    self.sweeper.is_stopped.set()
    self.spare.clear()


class Column:
  """An array built by appending. Its type widens to hold what it is given."""

  def __init__(self, space: Workspace | None, dtype: DTypeLike, most: int = 0) -> None:
    """`most`, a bound on the number of values, spares copies."""
    self._space, self._most = space, most
    self._dtype, self._tail = np.dtype(dtype), ()
    self._size = self._charged = 0
    self._buffer = np.zeros(0, dtype)
    self._file: IO[bytes] | None = None

  def __len__(self) -> int:
    return self._size // max(math.prod(self._tail), 1)

  def append(self, part: np.ndarray) -> None:
    self._tail, part = part.shape[1:], part.reshape(-1)  # type: ignore[assignment]
    if not np.can_cast(part.dtype, self._dtype):
      self._widen(np.result_type(part.dtype, self._dtype))
    size = len(part) * self._dtype.itemsize
    if self._space and self._file is None:
      if self._space.take(size):
        self._charged += size
      elif (self._size + len(part)) * self._dtype.itemsize >= _SMALL_BYTES:
        self._file = self._space.new_file()
        self._write(self._buffer[: self._size])
        self._space.give_back(self._charged)
        self._buffer, self._charged = np.zeros(0, self._dtype), 0
    if self._file is None:
      self._grow(self._size + len(part))
      self._buffer[self._size : self._size + len(part)] = part
    else:
      self._write(part)
    self._size += len(part)

  def _grow(self, length: int) -> None:
    if length > len(self._buffer):
      # Capacity that is never written is never paged in.
      allowance = self._space.allowance if self._space else 1 << 30
      hinted = min(self._most, allowance // self._dtype.itemsize)
      buffer = np.empty(max(4 * length, hinted), self._dtype)
      buffer[: self._size] = self._buffer[: self._size]
      self._buffer = buffer

  def _write(self, values: np.ndarray) -> None:
    assert self._space and self._file
    with self._space.folder.writing():
      self._file.write(np.ascontiguousarray(values, self._dtype).data)

  def _widen(self, dtype: np.dtype) -> None:
    tail, held = self._tail, self._flat()
    self._dtype, self._size, self._charged, self._file = dtype, 0, 0, None
    self._buffer = np.zeros(0, dtype)
    for start in range(0, len(held), _PIECE_BYTES):
      self.append(held[start : start + _PIECE_BYTES])
    self._tail = tail

  def _flat(self) -> np.ndarray:
    """Returns the values so far, which take over the charge on the allowance."""
    if self._space and self._file:
      return self._space.mapped(self._file, self._dtype)
    if self._space:
      weakref.finalize(self._buffer, self._space.give_back, self._charged)
    return self._buffer[: self._size]

  def finish(self) -> np.ndarray:
    """Returns the array. The column is of no further use."""
    array, self._buffer = self._flat(), np.zeros(0, self._dtype)
    return array.reshape(len(self), *self._tail)
