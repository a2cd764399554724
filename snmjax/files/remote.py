"""Opens local paths, and those such as s3://bucket/key, which fsspec resolves."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from snmjax import errors
from snmjax.errors import Error

_URL = re.compile(r"[a-z][a-z0-9+]+(::[a-z0-9+]+)*://", re.IGNORECASE)


def is_url(path: str | os.PathLike) -> bool:
  return isinstance(path, str) and _URL.match(path) is not None


def is_file(path: str | os.PathLike) -> bool:
  """Returns whether a path can be read again and again, as a pipe cannot."""
  return is_url(path) or (path != "-" and os.path.isfile(path))


@contextlib.contextmanager
def _explained(url: str) -> Iterator[None]:
  try:
    yield
  except (Error, BrokenPipeError):
    raise
  except FileNotFoundError as error:
    raise Error(f"{url}: no such file. Check the path.") from error
  except Exception as error:  # Each file system has exceptions of its own.
    raise Error(f"{url}: {error}. Check the path and your access to it.") from error


def resolve(url: str) -> tuple[Any, str]:
  """Returns the file system of a URL, and the path within it."""
  fsspec = errors.optional_import("fsspec", f"The path {url}")
  with _explained(url):
    return fsspec.core.url_to_fs(url)


def listing(url: str, is_pattern: bool) -> list[str] | None:
  """Returns the files in a store's folder or glob, as its own paths, or else None."""
  system, inner = resolve(url)
  with _explained(url):
    if system.isdir(inner):
      return system.find(inner)
    if not is_pattern or system.exists(inner):
      return None
    matches = system.glob(inner, detail=True)
    folders = {path for path, facts in matches.items() if facts["type"] == "directory"}
    inside = [file for folder in folders for file in system.find(folder)]
    return list({*matches, *inside} - folders)


def open_file(path: str | os.PathLike, mode: str = "rb") -> BinaryIO:
  """Opens a local file or a URL."""
  if not is_url(path):
    return open(path, mode)  # type: ignore[return-value]
  system, inner = resolve(str(path))
  with _explained(str(path)):
    return system.open(inner, mode)


@contextlib.contextmanager
def local_file(path: str | os.PathLike) -> Iterator[str | os.PathLike]:
  """Yields a local file with the same bytes. A copy lives on while it is mapped."""
  if not is_url(path):
    yield path
    return
  if str(path).startswith("file://"):
    yield resolve(str(path))[1]
    return
  with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    copy = os.path.join(folder, os.path.basename(path) or "file")
    with open_file(path) as source, open(copy, "wb") as target, _explained(str(path)):
      shutil.copyfileobj(source, target, 1 << 22)
    yield copy


@contextlib.contextmanager
def replacing(url: str) -> Iterator[BinaryIO]:
  """Yields a file that is moved to `url` once it is whole."""
  system, inner = resolve(url)
  partial = f"{inner}.partial"  # The next run overwrites what a killed one leaves.
  with _explained(url):
    try:
      with system.open(partial, "wb") as file:
        yield file
      system.mv(partial, inner)
    finally:
      if system.exists(partial):
        system.rm(partial)


def _remedy(missing: str | os.PathLike) -> str:
  name = os.path.basename(missing)
  if " " in name and not os.path.splitext(name)[1][1:].isalnum():
    return "To give the words themselves, pipe them in, or in Python pass a list."
  if "," in name:
    return "A list is not split at its commas: give each file on its own."
  return "Check the path."


def check_readable(path: str | os.PathLike) -> None:
  """Refuses a path that cannot be read, without opening it: it may be a pipe."""
  if path == "-":
    return
  if is_url(path):
    open_file(path).close()
    return
  if os.path.isdir(path):
    raise Error(f"{path} is a folder. Name a file in it.")
  if not os.path.exists(path):
    raise Error(f"{os.fspath(path) or repr('')}: no such file. {_remedy(path)}")
  if not os.access(path, os.R_OK):
    raise Error(f"{path}: permission denied. Make the file readable.")


def check_writable(url: str) -> None:
  system, inner = resolve(url)
  probe = f"{inner}.{os.urandom(6).hex()}.partial"
  with _explained(url):
    if system.isdir(inner):
      raise Error(f"Cannot write '{url}': it is a folder. Name a file.")
    system.pipe_file(probe, b"")
    system.rm(probe)


def size(path: str) -> int:
  if not is_url(path):
    return os.path.getsize(path)
  system, inner = resolve(path)
  return int(system.size(inner))
