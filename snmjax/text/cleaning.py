"""What --errors does to lines with bad bytes, NULs or oversized tokens."""

import re
from collections.abc import Iterable, Iterator

from snmjax import progress
from snmjax.errors import Error
from snmjax.text import streams
from snmjax.text.streams import MAX_TOKEN_BYTES, Block

POLICIES = ("strict", "replace", "skip")

_SPACES = b" \n\t\v\f\r"


def check_policy(errors: str) -> None:
  if errors not in POLICIES:
    raise Error(f"errors is {errors!r}; set it to one of {', '.join(POLICIES)}.")


def is_clean(data: bytes) -> bool:
  try:
    return b"\0" not in data and (data.isascii() or bool(data.decode()))
  except UnicodeDecodeError:
    return False


def mended(data: bytes) -> bytes:
  """Puts U+FFFD for bytes that are not UTF-8, and a space for a NUL."""
  return data.decode(errors="replace").encode().replace(b"\0", b" ")


def shortened(data: bytes, mark: bytes = b"<unk>\0") -> bytes:
  """Puts `mark` for each oversized token. The NUL in it makes its line a bad one."""
  if len(data) <= MAX_TOKEN_BYTES:
    return data
  return re.sub(rb"(?<!\S)\S{%d,}" % (MAX_TOKEN_BYTES + 1), mark, data)


def with_short_tokens(chunks: Iterable[bytes]) -> Iterator[bytes]:
  """Ends each chunk between tokens. An oversized one is `shortened`.

  No part is longer than a token may be, so only a token that spans parts is looked at,
  and no more of it is held than shows that it is oversized.
  """
  held = b""
  for chunk in chunks:
    for at in range(0, len(chunk), MAX_TOKEN_BYTES):
      part = chunk[at : at + MAX_TOKEN_BYTES]
      if (space := re.search(rb"\s", part)) is None:
        held = (held + part)[: MAX_TOKEN_BYTES + 1]
        continue
      stop = max(map(part.rfind, _SPACES)) + 1
      first = shortened(held + part[: space.start()])
      yield first + part[space.start() : stop]
      held = part[stop:]
  yield shortened(held)


def cleaned(blocks: Iterable[Block], errors: str) -> Iterator[Block]:
  """Mends or empties the bad lines, and reports how many there were."""
  count, first, last, lines_read = 0, 0, 0, 0
  for block in blocks:
    lines_read = block.first_line + streams.count_lines(block.data) - 1
    if not is_clean(block.data):
      lines = block.data.split(b"\n")
      bad = [at for at, line in enumerate(lines) if not is_clean(line)]
      for at in bad:
        lines[at] = mended(lines[at]) if errors == "replace" else b""
      count += len(bad) - (block.first_line + bad[0] == last)
      first, last = first or block.first_line + bad[0], block.first_line + bad[-1]
      skipped = tuple(bad) if errors == "skip" else ()
      block = block._replace(data=b"\n".join(lines), skipped=skipped)
    yield block
  if count:
    report(errors, block.name, count, lines_read, "line", first)


def report(errors: str, name: str, count: int, of: int, unit: str, first: int) -> None:
  progress.log.warning(
    "%s: %s %s of %s %ss for bad bytes, NULs or oversized tokens. The first is "
    "%s %d.%s",
    name,
    "replaced parts of" if errors == "replace" else "skipped",
    *(f"{count:,}", f"{of:,}", unit, unit, first),
    f" {streams.NAME_THE_ENCODING}" * (2 * count > of),
  )
