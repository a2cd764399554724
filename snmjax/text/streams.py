"""Reads files and pipes, compressed or not, as blocks of whole UTF-8 lines."""

import codecs
import contextlib
import importlib
import io
import lzma
import os
import re
import select
import stat
import sys
import zlib
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

from snmjax.errors import Error
from snmjax.files import remote

BLOCK_BYTES = 1 << 20  # A block and its tokens stay in the processor's cache.
MAX_LINE_BYTES = 1 << 30

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSIONS = {  # Suffix: the module, and how its files begin.
  ".gz": ("gzip", rb"\x1f\x8b"),
  ".bz2": ("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
  ".xz": ("lzma", rb"\xfd7zXZ\x00"),
  ".zst": (_ZSTD, rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
}
_MAGIC_BYTES = 10
_BYTE_ORDER_MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first.
  codecs.BOM_UTF32_LE: "utf-32-le",
  codecs.BOM_UTF32_BE: "utf-32-be",
  codecs.BOM_UTF16_LE: "utf-16-le",
  codecs.BOM_UTF16_BE: "utf-16-be",
  codecs.BOM_UTF8: "utf-8",
}
_NAME_THE_ENCODING = (
  "Name the file's encoding with --encoding (in Python, encoding=), such as "
  "--encoding=cp1252."
)


class Block(NamedTuple):
  """Whole lines, each ending in LF. `decode` checks that they are UTF-8."""

  data: bytes
  name: str
  first_line: int
  blanks_divide: bool = False  # Blank lines end documents, whatever a model says.

  def place(self, offset: int) -> str:
    """Names the file and the line of a byte."""
    line = self.first_line + self.data.count(b"\n", 0, offset)
    return f"{self.name}, line {line}"

  def decode(self, remedy: str = _NAME_THE_ENCODING) -> str:
    try:
      return self.data.decode()
    except UnicodeDecodeError as error:
      raise Error(
        f"{self.place(error.start)}: byte 0x{self.data[error.start]:02x} is not UTF-8. "
        f"{remedy}"
      ) from None


def display_name(path: str | os.PathLike) -> str:
  return "standard input" if path == "-" else os.fspath(path)


def compressor(path: str | os.PathLike) -> ModuleType | None:
  """Returns the module whose `open` suits the path's suffix, if it is compressed."""
  entry = _COMPRESSIONS.get(os.path.splitext(path)[1].lower())
  return importlib.import_module(entry[0]) if entry else None


class _Rewound(io.RawIOBase):
  """A stream with the bytes that were peeked at put back; a pipe cannot seek."""

  def __init__(self, head: bytes, rest: io.FileIO) -> None:
    self._head, self._rest = head, rest
    self._may_wait = (
      os.name == "posix"
      and isinstance(rest, io.FileIO)
      and not stat.S_ISREG(os.fstat(rest.fileno()).st_mode)
    )

  def readable(self) -> bool:
    return True

  def read(self, size: int = -1) -> bytes:
    """Returns up to `size` bytes, but waits on a pipe only for the first."""
    size = BLOCK_BYTES if size < 0 else size
    parts, self._head = [self._head[:size]], self._head[size:]
    filled = len(parts[0])
    while filled < size and not (filled and self._would_wait()):
      parts.append(self._rest.read(size - filled))
      if not parts[-1]:
        break
      filled += len(parts[-1])
    return b"".join(parts)

  def _would_wait(self) -> bool:
    return self._may_wait and not select.select([self._rest], [], [], 0)[0]


class _Patient(_Rewound):
  """Fills every read, as the decompressors expect."""

  def _would_wait(self) -> bool:
    return False


def _peek(file: io.FileIO) -> bytes:
  """Reads enough to tell the format. No magic number holds a line end."""
  head = b""
  while len(head) < _MAGIC_BYTES and not (head.isascii() and b"\n" in head):
    part = file.read(_MAGIC_BYTES - len(head))
    if not part:
      break
    head += part
  return head


def _open(path: str | os.PathLike) -> Any:
  if remote.is_url(path):
    return remote.open_file(path)
  return io.FileIO(0, closefd=False) if path == "-" else io.FileIO(path)


def read_bytes(path: str | os.PathLike) -> Iterator[bytes]:
  """Yields a file's bytes, decompressed if their start says so. "-" is stdin."""
  remote.check_readable(path)
  failures: tuple[type[Exception], ...] = (
    EOFError,
    OSError,
    zlib.error,
    lzma.LZMAError,
  )
  try:
    with contextlib.ExitStack() as stack:
      file = stack.enter_context(_open(path))
      head = _peek(file)
      stream: Any = _Rewound(head, file)
      for module_name, magic in _COMPRESSIONS.values():
        if re.match(magic, head):
          module = importlib.import_module(module_name)
          failures += (getattr(module, "ZstdError", OSError),)
          stream = stack.enter_context(module.open(_Patient(head, file)))
      while chunk := stream.read(BLOCK_BYTES):
        yield chunk
  except failures as error:
    raise Error(
      f"{display_name(path)} cannot be read to its end ({error}). It may be cut short "
      "or damaged; copy or compress it again."
    ) from error


def _as_utf8(chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
  """Transcodes by the byte-order mark, or else by `encoding`."""
  head = next(chunks, b"")
  for mark, marked in _BYTE_ORDER_MARKS.items():
    if head.startswith(mark):
      head, encoding = head[len(mark) :], marked
      break
  if encoding is None or codecs.lookup(encoding).name == "utf-8":
    yield head
    yield from chunks
    return
  decoder = codecs.getincrementaldecoder(encoding)()
  try:
    yield decoder.decode(head).encode()
    for chunk in chunks:
      yield decoder.decode(chunk).encode()
    yield decoder.decode(b"", final=True).encode()
  except UnicodeDecodeError as error:
    # The good part goes first, so that the error is counted at its own line.
    yield error.object[: error.start].decode(encoding, "replace").encode()
    raise


def _with_lf(chunks: Iterator[bytes]) -> Iterator[bytes]:
  after_cr = False
  for chunk in filter(None, chunks):
    if after_cr and chunk.startswith(b"\n"):
      chunk = chunk[1:]
    after_cr = chunk.endswith(b"\r")
    yield (
      chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk
    )


def read_blocks(
  path: str | os.PathLike, encoding: str | None = None
) -> Iterator[Block]:
  """Yields a text file's lines, about a megabyte at a time."""
  name, line = display_name(path), 1
  try:
    "".encode(encoding or "utf-8")
  except LookupError:
    raise Error(
      f"--encoding={encoding} is not a text encoding. Try cp1252, latin-1 or utf-16."
    ) from None
  unfinished: list[bytes] = []
  waiting = 0
  try:
    for chunk in _with_lf(_as_utf8(read_bytes(path), encoding)):
      if b"\0" in chunk:
        raise Error(
          f"{Block(chunk, name, line).place(chunk.index(0))}: found a NUL byte, so "
          "this is a binary file and not text. If it is UTF-16 with no byte-order "
          "mark, pass --encoding=utf-16-le."
        )
      cut = chunk.rfind(b"\n") + 1
      if cut:
        yield Block(b"".join([*unfinished, memoryview(chunk)[:cut]]), name, line)
        line += chunk.count(b"\n")
        unfinished, waiting = [], 0
      unfinished.append(chunk[cut:])
      waiting += len(chunk) - cut
      if waiting > MAX_LINE_BYTES:
        raise Error(
          f"{name}, line {line} is longer than the limit of {MAX_LINE_BYTES:,} bytes. "
          "Put one sentence or paragraph on each line."
        )
  except UnicodeError as error:
    raise Error(
      f"{name}, line {line} cannot be decoded: {error}. Name the file's true encoding "
      "with --encoding."
    ) from None
  if waiting:
    yield Block(b"".join([*unfinished, b"\n"]), name, line)


def verbatim_blocks(path: str | os.PathLike) -> Iterator[Block]:
  """Yields lines as KenLM reads them: decompressed, and with every byte as it is."""
  return _whole_lines(read_bytes(path), display_name(path))


def _whole_lines(chunks: Iterator[bytes], name: str) -> Iterator[Block]:
  unfinished: list[bytes] = []
  line = 1
  for chunk in chunks:
    if cut := chunk.rfind(b"\n") + 1:
      yield Block(b"".join([*unfinished, memoryview(chunk)[:cut]]), name, line)
      line, unfinished = line + chunk.count(b"\n"), []
    unfinished.append(chunk[cut:])
  if any(unfinished):
    yield Block(b"".join([*unfinished, b"\n"]), name, line)


def read_settings(path: str | os.PathLike) -> str:
  """Returns the whole of a file that a config names. --encoding does not cover it."""
  return "".join(block.decode("Save the file as UTF-8.") for block in read_blocks(path))
