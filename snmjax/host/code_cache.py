"""Keeps machine code on disk, under a digest of all that it was compiled from.

An upgrade therefore never finds stale code. Each file carries a checksum and is renamed
into place, so a damaged one is a miss, and two processes can fill the cache at once.
"""

import contextlib
import functools
import importlib.util
import os
import pathlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import xxhash

from snmjax import progress

_HOST = pathlib.Path(__file__).parent
_CHECKSUM_BYTES = 8


def folders() -> list[pathlib.Path]:
  """Returns where code is kept, in order of preference."""
  if asked := os.environ.get("NUMBA_CACHE_DIR"):
    return [pathlib.Path(asked, "snmjax")]
  own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
  # With no home, ~ stays as it is, and would name a folder in the current one.
  return [pathlib.Path(own, "snmjax")] * os.path.isabs(own) + [_HOST / "__pycache__"]


def processor() -> tuple[str, str]:
  """Returns the name and the features of the processor that numba compiles for."""
  name = os.environ.get("NUMBA_CPU_NAME")
  features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
  if features is None:
    with contextlib.suppress(RuntimeError):
      features = llvm.get_host_cpu_features().flatten()
  return name or llvm.get_host_cpu_name(), features or ""


@functools.cache
def _toolchain() -> bytes:
  numba = importlib.util.find_spec("numba")  # Importing it would take 0.2 s.
  assert numba and numba.origin
  sources = (
    pathlib.Path(numba.origin).with_name("_version.py"),
    *(_HOST / f"{name}.py" for name in ("compiler", "instructions")),
  )
  facts = sys.version, np.__version__, llvm.llvm_version_info, processor()
  return xxhash.xxh3_128_digest(
    b"".join([repr(facts).encode(), *map(pathlib.Path.read_bytes, sources)])
  )


def _ingredients(code: types.CodeType, scope: dict[str, Any]) -> Iterator[Any]:
  """Yields a function's instructions, and every constant and function that it names."""
  yield code.co_code, code.co_names, code.co_argcount
  for constant in code.co_consts:
    is_code = isinstance(constant, types.CodeType)
    yield from _ingredients(constant, scope) if is_code else [constant]
  scopes = [scope]
  for names in scopes:
    for value in (names[name] for name in code.co_names if name in names):
      if isinstance(value, types.ModuleType):
        if value.__name__ != "numpy" and all(vars(value) is not s for s in scopes):
          scopes.append(vars(value))
      elif isinstance(value, np.ndarray):
        yield value.dtype, value.tobytes()
      elif hasattr(value, "__wrapped__"):
        yield digest(value.__wrapped__)
      elif isinstance(value, int | float | str | bytes | tuple | np.generic | np.dtype):
        yield value
      else:
        yield getattr(value, "_fields", None)


@functools.cache
def digest(function: Any) -> str:
  found = list(_ingredients(function.__code__, function.__globals__))
  return xxhash.xxh3_128_hexdigest(repr([function.__defaults__, found]).encode())


def key(function: Any, signature: object) -> str:
  """Returns the name of the file that holds a function's code for some types."""
  facts = _toolchain(), function.__module__, digest(function), str(signature)
  return f"{function.__name__}-{xxhash.xxh3_128_hexdigest(repr(facts).encode())}"


def read(name: str) -> bytes | None:
  for folder in folders():
    with contextlib.suppress(OSError):
      data = (folder / name).read_bytes()
      checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
      if checksum == xxhash.xxh3_64_digest(code):
        return code
  _announce_compiling()
  return None


def write(name: str, code: bytes) -> None:
  for folder in folders():
    partial = folder / f"{name}.{os.urandom(6).hex()}.partial"
    try:
      folder.mkdir(0o700, parents=True, exist_ok=True)
      partial.write_bytes(xxhash.xxh3_64_digest(code) + code)
      partial.replace(folder / name)
      return
    except OSError as error:
      problem = error.strerror
      with contextlib.suppress(OSError):
        partial.unlink()
  _warn_unwritable(problem)


@functools.cache
def _announce_compiling() -> None:
  if sys.stderr and sys.stderr.isatty():
    progress.log.info("Compiling loops for this machine. Later runs skip this.")


@functools.cache
def _warn_unwritable(problem: str | None) -> None:
  progress.log.warning(
    "Cannot keep compiled code in %s (%s), so every run compiles it again. Set "
    "NUMBA_CACHE_DIR to a writable folder.",
    *(folders()[0], problem),
  )
