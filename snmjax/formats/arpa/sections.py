r"""The outline of an ARPA file: \data\ and its counts, a section an order, \end\."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from snmjax.errors import Error
from snmjax.features.pattern import MAX_ORDER
from snmjax.text.streams import Block

REMEDY = "Copy the file again, or write it again with the toolkit that made it."

_MOST_PREAMBLE_BYTES = 1 << 22
_MARKER = re.compile(rb"\\(data\\|end\\|\d{1,9}-grams:)[ \t]*\n", re.IGNORECASE)
_COUNT = re.compile(rb"ngram\s+(\d{1,9})\s*=\s*\+?(\d[\d.,]{0,17})(?:\s.*)?", re.I)
_TO_TEXT = "Convert it with `compile-lm --text=yes FILE model.arpa`."
_FROM_SPHINX = "Convert it with `sphinx_lm_convert -i FILE -o model.arpa`."
_FOREIGN = {
  rb"mmap lm http://kheafield": (
    "a KenLM binary that is compressed or piped",
    "It is mapped, so save it to disk uncompressed.",
  ),
  rb"Q?blmt": ("an IRSTLM binary", _TO_TEXT),
  rb"\s*[iq]ARPA\s": ("in a format of IRSTLM's that only looks like ARPA", _TO_TEXT),
  rb"SRILM_BINARY_NGRAM": (
    "an SRILM binary",
    "Convert it with `ngram -order N -lm FILE -write-lm model.arpa`.",
  ),
  rb"Trie Language Model|.{4}Darpa Trigram LM": ("a Sphinx binary", _FROM_SPHINX),
}


class Count(NamedTuple):
  """How many n-grams of one order a line of the header promises."""

  ngrams: int
  line: int


def refuse_foreign(head: bytes, name: str) -> None:
  """Refuses, with advice, a file that begins as another toolkit's own format does."""
  for magic, (what, remedy) in _FOREIGN.items():
    if re.match(magic, head):
      raise Error(f"{name} is {what}. {remedy}")


def _cut_at_markers(blocks: Iterable[Block]) -> Iterator[tuple[str, Block]]:
  """Yields (marker, its line) for each marker, and ("", lines) for what is between."""
  for data, name, line, *_ in blocks:
    done = 0
    for match in _MARKER.finditer(data) if b"\\" in data else ():
      start = data.rfind(b"\n", 0, match.start()) + 1
      if not data[start : match.start()].strip():
        yield "", Block(data[done:start], name, line)
        line += data.count(b"\n", done, start)
        yield f"\\{match[1].decode().lower()}", Block(match[0], name, line)
        line, done = line + 1, match.end()
    yield "", Block(data[done:], name, line)


class Outline:
  """Walks through a file once: the header at once, then `section` for each order.

  Attributes:
    counts: The header's promises, from order 1.
  """

  def __init__(self, blocks: Iterable[Block], name: str) -> None:
    self._name = name
    self._parts = _cut_at_markers(blocks)
    self._marker, self._last = "", Block(b"", name, 1)
    self._skip_preamble()
    self.counts = list(self._read_counts())

  @property
  def place(self) -> str:
    """Names the last line that has been read."""
    return self._last.place(max(len(self._last.data) - 1, 0))

  def _skip_preamble(self) -> None:
    size = 0
    for marker, block in self._parts:
      if not size:
        refuse_foreign(block.data, self._name)
      if marker == "\\data\\":
        self._last = block
        return
      size += len(block.data)
      if size > _MOST_PREAMBLE_BYTES:
        break
    raise Error(
      f"{self._name} is not an snmjax model, nor an ARPA file: it has no \\data\\ "
      "line. Name a file that `snmjax train` or another toolkit wrote."
    )

  def _until_marker(self) -> Iterator[Block]:
    for marker, block in self._parts:
      self._marker = marker
      self._last = block if block.data else self._last
      if marker:
        return
      yield block
    raise Error(f"{self.place}: the file is cut short, with no \\end\\. {REMEDY}")

  def _read_counts(self) -> Iterator[Count]:
    orders = itertools.count(1)
    for block in self._until_marker():
      for line, text in enumerate(block.data.split(b"\n"), block.first_line):
        if not (text := text.partition(b"#")[0].strip()):
          continue
        order, match = next(orders), _COUNT.fullmatch(text)
        if not match or int(match[1]) != order:
          raise Error(
            f"{self._name}, line {line}: expected 'ngram {order}=COUNT' or \\1-grams:, "
            f"but found {shown(text)}. {REMEDY}"
          )
        if order > MAX_ORDER:
          raise Error(
            f"{self._name}, line {line}: the order is past the limit of {MAX_ORDER}. "
            "Train a model of lower order."
          )
        yield Count(int(match[2].translate(None, b".,")), line)  # Some locales group.
    if next(orders) == 1:
      raise Error(f"{self.place}: no 'ngram 1=COUNT' comes before this. {REMEDY}")

  def _expect(self, marker: str) -> None:
    if self._marker != marker:
      raise Error(
        f"{self.place}: found {self._marker} where the header calls for {marker}. "
        f"{REMEDY}"
      )

  def section(self, order: int) -> Iterator[Block]:
    """Yields the lines of the next order. One with no n-grams may be left out."""
    marker = f"\\{order}-grams:"
    if self.counts[order - 1].ngrams or self._marker == marker:
      self._expect(marker)
      yield from self._until_marker()

  def check_count(self, order: int, ngrams: int) -> None:
    """Refuses a section that has just been read, if it breaks the header's promise."""
    count = self.counts[order - 1]
    if ngrams != count.ngrams:
      raise Error(
        f"{self.place}: the {order}-grams end after {ngrams:,}, but line {count.line} "
        f"promises {count.ngrams:,}. If you edited the file, correct that line; if "
        "not, copy it again."
      )

  def finish(self) -> None:
    """Reads to the very end, where a compressed file keeps its checksum."""
    self._expect("\\end\\")
    for marker, block in self._parts:
      if marker:
        raise Error(
          f"{block.place(0)}: found {marker} after \\end\\. Keep one model in a file."
        )


def shown(text: bytes) -> str:
  """Quotes the start of a line or a word for a message."""
  return repr(text[:80].decode(errors="replace"))
