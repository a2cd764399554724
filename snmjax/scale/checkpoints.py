"""Lets a killed run continue from its last finished stage or epoch.

Training is deterministic, so a run on the same text and config asks for the same stages
in the same order. A stage is known by its place in that order.
"""

import contextlib
import contextvars
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from snmjax import progress
from snmjax.errors import Error
from snmjax.formats import model_file, stored
from snmjax.scale import workspace
from snmjax.scale.folder import KEPT

_Value = TypeVar("_Value")

# Before a run counts as long, it saves only what is quick to write and slow to make.
_SAVE_SECONDS, _SAVE_BYTES_PER_SECOND, _WORTHWHILE = 0.02, 5e8, 15
_SPARE_DISK = 16  # Times its own size that a checkpoint must find free.


class _Journal:
  """Names, saves and loads the checkpoints of one run."""

  def __init__(self, identity: str, long_run_seconds: float) -> None:
    self.identity, self.is_long_at = identity, time.monotonic() + long_run_seconds
    self.place = [0]  # The count of stages begun, at each depth of nesting.

  def next_name(self, title: str) -> str:
    self.place[-1] += 1
    return f"{'.'.join(map(str, self.place))}-{title}"

  def load(self, name: str) -> Any:
    """Returns what was saved under a name, or None."""
    space = workspace.current()
    if not space.folder.exists:
      return None
    path = space.folder.path / (KEPT + self.identity) / name
    try:
      file = model_file.layout(path)
      space.sweeper.watch(file.data)
      value = model_file.contents(model_file.verify(path, file), path)
    except Error:  # Absent, or cut short by a power failure.
      return None
    found: list[np.ndarray] = []
    root = stored.flatten(value, found)
    return stored.unflatten(root, list(map(space.sweeper.paced, found)))

  def save(self, name: str, value: Any, started: float) -> None:
    found: list[np.ndarray] = []
    stored.flatten(value, found)
    size = sum(array.nbytes for array in found)
    cost = _SAVE_SECONDS + size / _SAVE_BYTES_PER_SECOND
    now, folder = time.monotonic(), workspace.current().folder
    if now >= self.is_long_at or now - started > _WORTHWHILE * cost:
      try:
        path = folder.path / (KEPT + self.identity) / name
        path.parent.mkdir(exist_ok=True)
        # The estimate of the run's disk leaves checkpoints out, so they give way.
        if shutil.disk_usage(path.parent).free > _SPARE_DISK * size:
          model_file.save(value, path, durable=False)
      except (Error, OSError) as error:
        progress.log.warning("Going on without a checkpoint: %s", error)


_journal: contextvars.ContextVar[_Journal | None]
_journal = contextvars.ContextVar("journal", default=None)


@contextlib.contextmanager
def recording(identity: str, long_run_seconds: float) -> Iterator[None]:
  """Turns checkpoints on. `identity` is a digest of all that decides the model."""
  folder = workspace.current().folder
  for left in list(folder.path.glob(f"{KEPT}*")) if folder.exists else []:
    if left.name == KEPT + identity:
      progress.log.info("Resuming the run that was stopped.")
    else:
      progress.log.warning("The text, config or code has changed; starting afresh.")
      shutil.rmtree(left, ignore_errors=True)
  token = _journal.set(_Journal(identity, long_run_seconds))
  try:
    yield
  finally:
    _journal.reset(token)


def stage(title: str, compute: Callable[[], _Value]) -> _Value:
  """Returns compute(), or what it gave in the run that was stopped.

  The value must be fit for a model file. Begin stages from one thread at a time.
  """
  journal = _journal.get()
  if journal is None:
    return compute()
  name, started = journal.next_name(title), time.monotonic()
  if (saved := journal.load(name)) is not None:
    return saved
  journal.place.append(0)
  value = compute()
  journal.place.pop()
  journal.save(name, value, started)
  return value


def epochs(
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

  journal, first = _journal.get(), 0
  name = journal.next_name(title) if journal else ""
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
      journal.save(
        name, [epoch + 1, list(map(np.asarray, jax.tree.leaves(state)))], started
      )
  return state
