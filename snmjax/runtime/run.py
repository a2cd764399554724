"""All that a piece of work may touch besides its arguments.

A function that spills, checkpoints or uses the cluster takes a `Run` as its first
argument, and passes it down.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from snmjax import progress
from snmjax.host import arrays, parallel
from snmjax.runtime.checkpoints import Journal
from snmjax.runtime.cluster import Cluster
from snmjax.runtime.memo import Memo
from snmjax.runtime.workspace import Column, Workspace

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


@dataclasses.dataclass(frozen=True)
class Run:
  """A run's memory budget, cluster and checkpoints. None of them changes a result.

  Attributes:
    space: The budget, and the folder that takes what does not fit. None has no limit.
    cluster: Where `imap` runs, if not on this machine's threads.
    journal: Where stages are saved, if they are.
    memo: Counts that earlier runs made, if they are shared.
    scope: What the names of its checkpoints begin with.
  """

  space: Workspace | None = None
  cluster: Cluster | None = None
  journal: Journal | None = None
  memo: Memo | None = None
  scope: str = ""

  def __reduce__(self) -> tuple[Any, ...]:
    return Run, ()  # A worker's task is small, and has none of this machine's files.

  @property
  def room(self) -> float:
    """The bytes that one step may use for scratch space."""
    return self.space.room if self.space else math.inf

  def reserve(self, size: int, purpose: str, remedy: str) -> None:
    """Sets bytes aside for what cannot spill, and warns if the budget is too small.

    Call it as soon as the size is known. Steps take turns, so only the largest counts.
    """
    if self.space:
      self.space.reserve(size, purpose, remedy)

  def empty(self, length: int, dtype: DTypeLike) -> np.ndarray:
    """Returns an unset array, which is a mapped file once the budget is spent."""
    return self.space.empty(length, dtype) if self.space else np.empty(length, dtype)

  def zeros(self, length: int, dtype: DTypeLike) -> np.ndarray:
    array = self.empty(length, dtype)
    # Fresh pages are slow to touch, so the threads share that.
    parallel.run(
      lambda part: part.fill(0), np.array_split(array, (array.nbytes >> 25) + 1)
    )
    return array

  def concatenate(
    self, parts: Iterable[np.ndarray], dtype: Any = None, most: int = 0
  ) -> np.ndarray:
    """Joins one or more arrays as they come. `dtype` is the narrowest type to use."""
    column = None
    for part in parts:
      if column is None:
        column = Column(self.space, dtype or part.dtype, most)
      column.append(part)
    return np.zeros(0, dtype) if column is None else column.finish()

  def columns(
    self, parts: Iterable[Sequence[np.ndarray]], *dtypes: Any, most: int = 0
  ) -> list[np.ndarray]:
    """Joins tuples of arrays into read-only arrays, of these types at the narrowest."""
    growing = [Column(self.space, dtype, most) for dtype in dtypes]
    for part in parts:
      for column, values in zip(growing, part, strict=True):
        column.append(values)
    return [arrays.frozen(column.finish()) for column in growing]

  @contextlib.contextmanager
  def scratch(self, length: int, dtype: DTypeLike) -> Iterator[np.ndarray]:
    """Lends an unset array of at most `room` bytes. Reusing one spares page faults."""
    size = length * np.dtype(dtype).itemsize
    spare = self.space.spare if self.space else []
    try:
      byte_B = spare.pop()
    except IndexError:
      byte_B = np.zeros(0, np.uint8)
    if len(byte_B) < size:
      del byte_B
      byte_B = np.empty(size, np.uint8)
    try:
      yield byte_B[:size].view(dtype)
    finally:
      spare.append(byte_B)

  def imap(
    self, function: Callable[[_Item], _Value], items: Iterable[_Item]
  ) -> Iterator[_Value]:
    """`parallel.imap`, on the cluster if there is one. The function must be pure."""
    return (self.cluster.imap if self.cluster else parallel.imap)(function, items)

  def imap_or_map(
    self, function: Callable[[_Item], _Value], items: Iterable[_Item]
  ) -> Iterator[_Value]:
    """`imap` for a function that uses every core, and so needs no threads around it."""
    return self.imap(function, items) if self.cluster else map(function, items)

  def within(self, name: str) -> "Run":
    """Returns the run for a part of the work, whose checkpoints bear this name."""
    return dataclasses.replace(self, scope=f"{self.scope}{name}; ")

  def stage(self, name: str, compute: Callable[[], _Value], *types: type) -> _Value:
    """Returns compute(), or what it gave in the run that was stopped.

    The value is made of arrays, plain values and the dataclasses in `types`.
    """
    name, started = self.scope + name, time.monotonic()
    if not (self.journal and self.journal.claim(name)):
      return compute()
    if (value := self.journal.load(name, types)) is None:
      self.journal.save(name, value := compute(), started)
    return value

  def epochs(
    self,
    title: str,
    count: int,
    state: _Value,
    advance: Callable[[_Value, int], _Value],
    is_done: Callable[[_Value], Any] = lambda _: False,
  ) -> _Value:
    """Applies advance(state, epoch) `count` times, or until the state is done.

    The state is a pytree of arrays, and all that one epoch passes to the next.
    """
    import jax

    name, first = self.scope + title, 0
    journal = self.journal if self.journal and self.journal.claim(name) else None
    if journal and (saved := journal.load(name)) is not None:
      first, leaves = saved
      state = jax.tree.unflatten(jax.tree.structure(state), map(np.array, leaves))
      progress.log.info("Continuing the %s after epoch %d.", title, first)
    for epoch in range(first, count):
      if is_done(state):
        break
      started = time.monotonic()
      state = jax.block_until_ready(advance(state, epoch))
      if journal:
        leaves = list(map(np.asarray, jax.tree.leaves(state)))
        journal.save(name, [epoch + 1, leaves], started)
    return state


IN_MEMORY = Run()  # For work that is small, whatever the corpus.
