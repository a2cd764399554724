"""Runs GIL-free work on every core, in order and in bounded memory."""

import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent import futures
from typing import TypeVar

from snmjax.host import container

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 16  # Past this, the serial stages set the pace.


def thread_count() -> int:
  """Returns SNMJAX_THREADS, or else the number of cores this process may use."""
  asked = os.environ.get("SNMJAX_THREADS", "")
  if asked.isdecimal():
    return max(1, int(asked))
  has_affinity = hasattr(os, "sched_getaffinity")
  cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
  return min(cores, _MOST_THREADS, *container.core_quotas())


def spans(whole: range, size: int) -> list[range]:
  """Cuts `whole` into consecutive ranges of at most `size`."""
  return [whole[start : start + size] for start in range(0, len(whole), size)]


def imap(
  function: Callable[[_Item], _Result], items: Iterable[_Item]
) -> Iterator[_Result]:
  """Yields function(item) for each item, working a few items ahead.

  A thread of its own pulls the items, so a result is never held up by a pipe that has
  yet to deliver the next one.
  """
  if isinstance(items, Sized) and len(items) <= 1:
    yield from map(function, items)
    return
  threads = thread_count()
  pool = futures.ThreadPoolExecutor(threads)
  pending: queue.SimpleQueue[futures.Future | BaseException | None]
  pending = queue.SimpleQueue()
  room = threading.Semaphore(2 * threads)

  def feed() -> None:
    try:
      for item in items:  # Submitting raises once the pool is shut.
        pending.put(pool.submit(function, item))
        room.acquire()
      pending.put(None)
    except BaseException as error:
      pending.put(error)

  threading.Thread(target=feed, daemon=True).start()
  try:
    while (task := pending.get()) is not None:
      if isinstance(task, BaseException):
        raise task
      result = task.result()
      room.release()
      yield result
  finally:
    pool.shutdown(wait=False, cancel_futures=True)
    room.release()


def run(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
  """Returns function(item) for each item."""
  return list(imap(function, items))
