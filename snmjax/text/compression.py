"""Decompresses gzip, bzip2, xz and Zstandard, of any number of streams.

Python's own files take padding or damage after a stream for the end of the file.
"""

import importlib
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from snmjax import progress
from snmjax.errors import Error
from snmjax.host import memory

MAGIC_BYTES = 10

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_FORMATS = {  # Suffix: the module, and how its files begin.
  ".gz": ("gzip", rb"\x1f\x8b"),
  ".bz2": ("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
  ".xz": ("lzma", rb"\xfd7zXZ\x00"),
  ".zst": (_ZSTD, rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}
# By default gzip stamps the time, and takes five times as long to save 3%.
_SETTINGS = {"gzip": {"compresslevel": 4, "mtime": 0}, "lzma": {"preset": 2}}
_FEED_BYTES = 1 << 16  # What follows a stream is copied, so a feed is small.
_HEADER_BYTES = 18  # The most that a Zstandard frame's takes.
_USUAL_WINDOW = 1 << 27


def compressor(path: str | os.PathLike) -> ModuleType | None:
  """Returns the module that suits the path's suffix, if it is compressed."""
  entry = _FORMATS.get(os.path.splitext(path)[1].lower())
  return importlib.import_module(entry[0]) if entry else None


def encoder(path: str | os.PathLike) -> Callable[[Any], Any]:
  """Returns what makes a chunk of a file with this suffix, as a stream of its own."""
  if (module := compressor(path)) is None:
    return lambda data: data
  return lambda data: module.compress(data, **_SETTINGS.get(module.__name__, {}))


def inner_suffix(path: str | os.PathLike) -> str:
  """Returns ".csv" for "a.CSV.gz"."""
  stem, suffix = os.path.splitext(os.fspath(path).lower())
  return os.path.splitext(stem)[1] if suffix in _FORMATS else suffix


def recognized(head: bytes) -> str | None:
  """Returns the suffix of the format whose files begin so."""
  return next((s for s, (_, magic) in _FORMATS.items() if re.match(magic, head)), None)


class _Gzip:
  """zlib's decompressor, with the interface that the other three share."""

  def __init__(self) -> None:
    self._inner = zlib.decompressobj(16 + zlib.MAX_WBITS)
    self.eof, self.needs_input, self.unused_data = False, True, b""

  def decompress(self, data: bytes, most: int) -> bytes:
    part = self._inner.decompress(self._inner.unconsumed_tail + data, most)
    self.eof, self.unused_data = self._inner.eof, self._inner.unused_data
    self.needs_input = len(part) < most
    return part


def _decompressor(suffix: str) -> tuple[Callable[[], Any], type[Exception]]:
  """Returns what makes one stream's decompressor, and what that raises."""
  if suffix == ".gz":
    return _Gzip, zlib.error
  if suffix == ".xz":
    return lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError
  module = importlib.import_module(_FORMATS[suffix][0])
  if suffix == ".bz2":
    return module.BZ2Decompressor, OSError
  limit = module.DecompressionParameter.window_log_max
  options = {limit: limit.bounds()[1]}
  return lambda: module.ZstdDecompressor(options=options), module.ZstdError


def _window(header: bytes) -> int:
  """Returns how much text a Zstandard frame keeps in memory (RFC 8878, 3.1.1.1)."""
  if not header.startswith(b"\x28\xb5\x2f\xfd") or len(header) < 6:
    return 0
  size_flag, is_one_segment = header[4] >> 6, header[4] >> 5 & 1
  start = 6 - is_one_segment + (0, 1, 2, 4)[header[4] & 3]
  size = int.from_bytes(header[start : start + (1 << size_flag)], "little")
  if is_one_segment:
    return size
  window = (8 + (header[5] & 7)) << (7 + (header[5] >> 3))
  return min(window, size) if size_flag else window


def decompressed(
  read: Callable[[int], bytes], suffix: str, name: str, size: int
) -> Iterator[bytes]:
  """Yields all the streams of a file, `size` bytes at a time."""
  create, failure = _decompressor(suffix)
  parts, filled, data, window = [], 0, b"", _USUAL_WINDOW
  try:
    while data := _after_padding(read, data):
      if (needed := _window(data)) > window:
        progress.log.warning(
          "%s has a long Zstandard window. Reading it takes up to %s of memory, on top "
          "of any --memory.",
          *(name, memory.shown(window := needed)),
        )
      stream = create()
      while not stream.eof:
        if stream.needs_input and not (data := data or read(_FEED_BYTES)):
          raise EOFError("it ends inside a stream")
        parts.append(stream.decompress(data, size - filled))
        filled, data = filled + len(parts[-1]), b""
        if filled == size:
          yield b"".join(parts)
          parts, filled = [], 0
      data = stream.unused_data
  except (EOFError, failure) as error:
    if "allocation" in str(error).lower():
      raise Error(
        f"{name} needs {memory.shown(window)} of memory for its Zstandard window, and "
        "cannot get it. Compress it again without --long."
      ) from error
    raise unreadable(name, error) from error
  if filled:
    yield b"".join(parts)


def _after_padding(read: Callable[[int], bytes], data: bytes) -> bytes:
  """Returns the start of the next stream. xz, tar and tapes put zeros before it."""
  while len(data := data.lstrip(b"\0")) < _HEADER_BYTES and (more := read(_FEED_BYTES)):
    data += more
  return data


def unreadable(name: str, error: Exception) -> Error:
  return Error(
    f"{name} cannot be read to its end ({error}). It may be cut short or damaged; copy "
    "or compress it again."
  )
