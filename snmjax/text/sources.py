"""Where text comes from: a file, or any iterable of lines."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import Protocol, runtime_checkable

from snmjax.errors import Error
from snmjax.files import remote
from snmjax.text import streams
from snmjax.text.streams import Block

_FILE_NAME = re.compile(r"\S+\.(txt|gz|bz2|xz|zst)", re.IGNORECASE)


@runtime_checkable
class Source(Protocol):
  """Named text that can be read once, as blocks of lines."""

  name: str

  def blocks(self) -> Iterable[Block]: ...


TextLike = str | os.PathLike | Iterable[str] | Source


class File:
  """A file, a pipe or "-", compressed or not."""

  def __init__(self, path: str | os.PathLike, encoding: str | None = None) -> None:
    remote.check_readable(path)
    self.path, self.encoding = path, encoding
    self.name = streams.display_name(path)

  def blocks(self) -> Iterator[Block]:
    return streams.read_blocks(self.path, self.encoding)


class Verbatim(File):
  """A file as KenLM reads it: only LF ends a line, and no byte is refused."""

  def blocks(self) -> Iterator[Block]:
    return streams.verbatim_blocks(self.path)


class Lines:
  """Strings, each one line. A line break inside a string counts as a space."""

  def __init__(self, lines: Iterable[str], name: str = "the given text") -> None:
    if not isinstance(lines, Iterable):
      raise Error(f"Text must be a path or an iterable of lines, not {lines!r:.60}.")
    self.lines, self.name = lines, name

  def blocks(self) -> Iterable[Block]:
    # Reading a short list at once spares small calls the cost of threads.
    is_short = isinstance(self.lines, list | tuple) and len(self.lines) <= 1000
    return list(self._blocks()) if is_short else self._blocks()

  def _blocks(self) -> Iterator[Block]:
    held: list[bytes] = []
    size, first_line = 0, 1
    for number, line in enumerate(self.lines, 1):
      try:
        held.append(str.encode(line).replace(b"\n", b" "))
      except (TypeError, UnicodeEncodeError):
        raise Error(
          f"{self.name}, line {number}: {line!r:.60} is not a valid string. Pass each "
          "sentence as one str."
        ) from None
      size += len(line) + 1
      if size >= streams.BLOCK_BYTES:
        yield Block(b"\n".join([*held, b""]), self.name, first_line)
        held, size, first_line = [], 0, number + 1
    if held:
      yield Block(b"\n".join([*held, b""]), self.name, first_line)


def as_source(text: TextLike, encoding: str | None = None) -> Source:
  """Reads a string or a path as a file's name, and any other iterable as lines."""
  if isinstance(text, str | os.PathLike):
    return File(text, encoding)
  return text if isinstance(text, Source) else Lines(text)


def as_sources(
  text: TextLike | Iterable[TextLike], encoding: str | None = None
) -> list[Source]:
  """Like `as_source`, but a list of paths or of sources gives one source each.

  A list of strings is one of paths only if each names a file or is spelled like one.
  """
  if isinstance(text, list | tuple) and text and all(map(_is_source, text)):
    return [as_source(item, encoding) for item in text]
  return [as_source(text, encoding)]  # type: ignore[arg-type]


def _is_source(item: object) -> bool:
  if not isinstance(item, str):
    return isinstance(item, os.PathLike | Source)
  # A mistyped name must be refused as a missing file, not learned as a sentence.
  is_file = os.path.exists(item) and not os.path.isdir(item)
  return is_file or _FILE_NAME.fullmatch(item) is not None
