"""Writes a file so that a failed or killed run leaves the old one whole."""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from snmjax.errors import Error
from snmjax.files import remote


def _temporary(path: str | os.PathLike) -> tuple[str, str]:
  """Returns the file that `path` finally names, and a new name beside it.

  What killed runs left there on their way to the same file is cleared.
  """
  target = os.path.realpath(path)
  if not os.fspath(path) or os.path.isdir(target) or os.fspath(path).endswith(os.sep):
    raise Error(f"Cannot write '{path}': it is a folder. Name a file.")
  if os.path.exists(target) and not os.path.isfile(target):
    raise Error(f"Cannot write {path}: it is a device or a pipe. Name a regular file.")
  if os.path.exists(target) and not os.access(target, os.W_OK):
    raise Error(f"Cannot write {path}: it is read-only. Choose another path.")
  folder, name = os.path.split(target)
  stem = os.path.join(folder, f".{zlib.crc32(os.fsencode(name)):08x}")
  for left in glob.glob(f"{glob.escape(stem)}-{'[0-9a-f]' * 12}.partial"):
    # The lock of a run that was killed has lapsed.
    with contextlib.suppress(OSError), _locked(left):
      os.remove(left)
  return target, f"{stem}-{secrets.token_hex(6)}.partial"


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
  """Marks a file as in use. Raises OSError if it is already."""
  if os.name != "posix":  # Windows will not remove an open file anyway.
    yield
    return
  import fcntl

  descriptor = os.open(path, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
  try:
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    yield
  finally:
    os.close(descriptor)


def _explained(path: str | os.PathLike, error: OSError) -> Error:
  remedy = {
    errno.ENOENT: "Create its folder first, or choose another path.",
    errno.ENOSPC: "Free some space, or choose another disk.",
    errno.EDQUOT: "Free some space, or choose another disk.",
  }.get(error.errno or 0, "Choose another path.")
  return Error(f"Cannot write {path}: {error.strerror}. {remedy}")


def check_writable(path: str | os.PathLike) -> None:
  """Refuses a path that `replacing` could not write, before any long work."""
  if (local := remote.local_path(path)) is None:
    remote.check_writable(str(path))
    return
  target, temporary = _temporary(local)
  try:
    with contextlib.suppress(FileNotFoundError):
      os.stat(target)  # Finds a name that is too long.
    open(temporary, "xb").close()
    os.remove(temporary)
  except OSError as error:
    raise _explained(path, error) from error


def check_apart(path: str, inputs: Iterable[str | os.PathLike]) -> None:
  """Refuses an output that is also an input, however the two are spelled."""
  written = [path, path + remote.PARTIAL] if remote.is_url(path) else [path]
  taken = list(map(remote.identity, written))
  for other in inputs:
    if remote.identity(other) in taken:
      name = "standard input" if other == "-" else remote.shown(other)
      raise Error(
        f"{remote.shown(path)} is also an input{f' ({name})' * (other != path)}, and "
        "would be overwritten. Choose another."
      )


@contextlib.contextmanager
def replacing(path: str | os.PathLike, durable: bool = True) -> Iterator[BinaryIO]:
  """Yields a new file that takes the place of `path` once it is safely on disk."""
  if (local := remote.local_path(path)) is None:
    with remote.replacing(str(path)) as file:
      yield file
    return
  target, temporary = _temporary(local)
  try:
    with contextlib.ExitStack() as stack:
      with open(temporary, "xb") as file:
        with contextlib.suppress(OSError):  # Some file systems have no locks.
          stack.enter_context(_locked(temporary))
        yield file
        file.flush()
        if durable:
          os.fsync(file.fileno())
      with contextlib.suppress(FileNotFoundError):
        shutil.copymode(target, temporary)
      os.replace(temporary, target)
  except OSError as error:
    raise _explained(path, error) from error
  finally:
    with contextlib.suppress(OSError):
      os.remove(temporary)
