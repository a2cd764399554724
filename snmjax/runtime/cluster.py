"""Runs pure functions on a Dask cluster.

Large arrays do not pass through the scheduler. They are written once to a folder that
all workers share, and mapped from there. Every task can be repeated, so Dask makes good
the loss of a worker by running its tasks again.
"""

import codecs
import collections
import contextlib
import functools
import io
import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import xxhash

from snmjax import errors, progress, provenance
from snmjax.errors import Error
from snmjax.files import remote
from snmjax.host import paging, parallel

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_SHARED_BYTES = 1 << 20  # Smaller arrays travel with the task.
_PIECE_BYTES = 1 << 24
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_OTHER_VERSION = (
  "another version of snmjax. Install this one on each, and restart them."
)
_NEEDS_GUARD = (
  'The workers of cluster="local" could not start. Each imports your script, so put '
  'its work under `if __name__ == "__main__":`.'
)


class Cluster:
  """A Dask client, and the folder or bucket that its workers share."""

  def __init__(self, client: Any, shared: str) -> None:
    self.client, self.shared = client, shared
    self._published: set[str] = set()

  @property
  def threads(self) -> int:
    return max(1, sum(self.client.nthreads().values()))

  def _publish(self, array: np.ndarray) -> tuple[str, str, tuple[int, ...], bool]:
    """Writes an array under its digest, once. Returns the arguments of `_mapped`."""
    byte_B = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    pieces = [
      byte_B[at:][:_PIECE_BYTES].data for at in range(0, len(byte_B), _PIECE_BYTES)
    ]
    digest = xxhash.xxh3_128()
    for piece in pieces:
      digest.update(piece)
      paging.relieve(array)
    path = f"{self.shared}/{digest.hexdigest()}"
    if path not in self._published:
      with remote.open_file(path, "wb") as file:
        for piece in pieces:
          file.write(piece)
      self._published.add(path)
    return path, array.dtype.str, array.shape, array.flags.writeable

  def pack(self, value: Any) -> bytes:
    """Pickles a value, closures included, leaving its large arrays in the folder."""
    import cloudpickle

    def persistent_id(_: Any, item: Any) -> Any:
      is_large = isinstance(item, np.ndarray) and item.nbytes >= _SHARED_BYTES
      return self._publish(item) if is_large and item.dtype.kind in "biuf" else None

    def reducer_override(packer: Any, item: Any) -> Any:
      if hasattr(type(item), "reduce_whole"):
        return item.reduce_whole()
      return cloudpickle.Pickler.reducer_override(packer, item)

    packed, hooks = io.BytesIO(), (persistent_id, reducer_override)
    packer = type("Packer", (cloudpickle.Pickler,), {f.__name__: f for f in hooks})
    packer(packed).dump(value)
    return packed.getvalue()

  def imap(
    self, function: Callable[[_Item], _Result], items: Iterable[_Item]
  ) -> Iterator[_Result]:
    from distributed import KilledWorker

    packed, most = self.pack(function), 2 * self.threads
    pending: collections.deque = collections.deque()
    try:
      for item in items:
        given = packed, _Opaque(item), provenance.code_digest()
        pending.append(self.client.submit(_call, *given, pure=False))
        if len(pending) > most:
          yield _result(pending.popleft())
      while pending:
        yield _result(pending.popleft())
    except KilledWorker as error:
      raise Error("The same task killed several workers. Lower --memory.") from error
    finally:
      self.client.cancel(list(pending))

  def chain(
    self, function: Callable[[_Item], Iterable[str]], items: Iterable[_Item]
  ) -> Iterator[str]:
    """Yields each item's text in order. It waits its turn in the shared folder."""
    shared = self.shared

    def write(item: _Item) -> str:
      path = f"{shared}/text-{os.urandom(8).hex()}"
      with remote.open_file(path, "wb") as file:
        for text in function(item):
          file.write(text.encode())
      return path

    for path in self.imap(write, items):
      with codecs.getreader("utf-8")(remote.open_file(path)) as file:
        while text := file.read(_SHARED_BYTES):
          yield text
      remote.remove(path)


class _Opaque:
  """Keeps Dask from taking an argument apart in search of tasks."""

  def __init__(self, value: Any) -> None:
    self.value = value


class _Unpacker(pickle.Unpickler):
  """Undoes `Cluster.pack`, on a worker."""

  def persistent_load(self, reference: Any) -> np.ndarray:
    return _mapped(*reference)


@functools.lru_cache(maxsize=8)
def _mapped(
  path: str, dtype: str, shape: tuple[int, ...], writable: bool
) -> np.ndarray:
  with remote.local_file(path) as local:
    # Read-only if the original was, or kernels would be compiled for it again.
    return np.asarray(np.memmap(local, dtype, "c" if writable else "r", shape=shape))


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Callable[[Any], Any]:
  return _Unpacker(io.BytesIO(packed)).load()


def _forget() -> None:
  """Unmaps a finished run's files, which would otherwise keep their disk."""
  _unpacked.cache_clear()
  _mapped.cache_clear()


def _call(packed: bytes, item: _Opaque, code: str) -> tuple[Any, list[tuple[int, str]]]:
  """Runs a task on a worker. Returns its result, and its log for the user to see."""
  if code != provenance.code_digest():  # It joined after the others were checked.
    raise Error(f"A worker has {_OTHER_VERSION}")
  messages = []

  def hold_back(record: logging.LogRecord) -> bool:
    if is_task := threading.current_thread() is not threading.main_thread():
      messages.append((record.levelno, record.getMessage()))
    return not is_task

  progress.log.setLevel(logging.INFO)
  progress.log.addFilter(hold_back)
  try:
    return _unpacked(packed)(item.value), messages
  finally:
    progress.log.removeFilter(hold_back)


def _result(future: Any) -> Any:
  result, messages = future.result()
  for level, message in messages:
    progress.log.log(level, "%s", message)
  return result


def _ignore_interrupts() -> None:
  """Ctrl-C reaches every process on the terminal. The parent will stop its workers."""
  signal.signal(signal.SIGINT, signal.SIG_IGN)


def _can_read(path: str) -> bool:
  try:
    remote.open_file(path).close()
  except (Error, OSError):
    return False
  return True


def _local_cluster(dask: Any, scratch: str) -> Any:
  if getattr(multiprocessing.current_process(), "_inheriting", False):
    raise SystemExit(1)  # This is a worker that imports the script. Its parent tells.
  # By default, the first JAX process to use a GPU takes three quarters of its memory.
  env = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
  try:
    return dask.LocalCluster(
      n_workers=parallel.thread_count(),
      threads_per_worker=1,
      processes=True,
      host="127.0.0.1",
      dashboard_address=None,
      scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
      worker_dashboard_address=None,
      memory_limit=0,  # Dask would count the mapped files as memory in use.
      local_directory=scratch,
      silence_logs=logging.CRITICAL,
      env=env,
    )
  except (OSError, RuntimeError) as error:
    raise Error(f"{_NEEDS_GUARD} Dask says: {error}") from None


@contextlib.contextmanager
def _client(address: Any, scratch: str) -> Iterator[Any]:
  dask = errors.optional_import("distributed", "--cluster")
  if isinstance(address, dask.Client):
    yield address
    return
  with contextlib.ExitStack() as stack:
    if is_local := address == "local":
      address = stack.enter_context(_local_cluster(dask, scratch))
    try:
      client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
      stack.enter_context(contextlib.closing(client))
      client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except (OSError, ValueError) as error:
      raise Error(
        f"--cluster={address}: no Dask scheduler with workers answers there ({error}). "
        "Start one, or use --cluster=local."
      ) from error
    if is_local:
      client.run(_ignore_interrupts)
    yield client


def _check_versions(client: Any) -> None:
  def digest() -> str | None:
    """As a closure it travels by value, so it runs whatever the worker has."""
    import importlib.util

    if importlib.util.find_spec("snmjax") is None:
      return None
    try:
      return importlib.import_module("snmjax.provenance").code_digest()
    except Exception:
      return ""

  for worker, code in client.run(digest).items():
    if code is None:
      raise Error(f"The worker {worker} lacks snmjax. Install this version on each.")
    if code != provenance.code_digest():
      raise Error(f"The worker {worker} has {_OTHER_VERSION}")


def _make_shared(client: Any, shared: str) -> None:
  """Makes a run's shared folder, and checks that every worker sees it."""
  parent = os.path.dirname(shared)
  remedy = "Name a folder or bucket that all workers share with --shared_dir."
  try:
    remote.make_folder(shared)
    remote.open_file(f"{shared}/probe", "wb").close()
  except (Error, OSError) as error:
    cause = error.__cause__ or error
    reason = getattr(cause, "strerror", None) or cause
    raise Error(f"Cannot write in {parent}: {reason}. {remedy}") from error
  if not all(client.run(_can_read, f"{shared}/probe").values()):
    raise Error(f"Some workers cannot read {parent}. {remedy}")


@contextlib.contextmanager
def joined(address: Any, shared: str, scratch: str) -> Iterator[Cluster]:
  """Joins a cluster, and clears up after it.

  Args:
    address: "local", a scheduler's address, or a distributed.Client.
    shared: A folder or URL that every worker can read and write.
    scratch: A local folder for a local cluster's own files.
  """
  shared = shared if remote.is_url(shared) else os.path.abspath(shared)
  shared = f"{shared.rstrip('/')}/snmjax-shared-{os.urandom(8).hex()}"
  with _client(address, scratch) as client:
    _check_versions(client)
    try:
      _make_shared(client, shared)
      progress.log.info("Joined the cluster. Workers: %d.", len(client.nthreads()))
      yield Cluster(client, shared)
    finally:
      remote.remove(shared, recursive=True)
      if address != "local":
        with contextlib.suppress(Exception):  # It must not hide why the run ended.
          client.run(_forget, on_error="ignore")
