"""Where everything is in a KenLM binary of format version 5.

A file is a header, an index of the words' hashes, the 1-grams by word id, a table for
each higher order, and perhaps the words, each closed by NUL. Id 0 is <unk>. An n-gram
is found from its last word backwards, so every suffix of an n-gram is stored too.

Two sign bits carry flags. A back-off weight of -0.0 says that no n-gram has this one as
its context. In a probing file, a probability whose sign is clear says that some n-gram
has this one as its suffix.
"""

import dataclasses
import functools
import struct
from typing import NamedTuple

import numpy as np

from snmjax.host.native import Int, inlined

MAGIC = b"mmap lm http://kheafield.com/code"
OPENING = struct.pack(  # The numbers tell one kind of machine from another.
  "<56s3f3IQ", MAGIC + b" format version 5\n", 0, 1, -0.5, 1, 2**32 - 1, 0, 1
)
# The order, the multiplier, the kind, whether words are listed, and the kind's version.
FIELDS = struct.Struct("<B3xfI?3xI")
PROBING, WITH_REST_COSTS, TRIE = 0, 1, 2
QUANTIZED, COMPRESSED = 1, 2  # These are added to TRIE.
QUANTIZER_VERSION, COMPRESSION_VERSION = 2, 0
MOST_CODE_BITS = 25
SIGN = np.uint32(1 << 31)

_OF_SUFFIX, _OF_WORD = np.uint64(8978948897894561157), np.uint64(17894857484156487943)

WORD_SLOT = np.dtype([("key", "<u8"), ("word", "<u4")])
TRIE_UNIGRAM = np.dtype([("prob", "<u4"), ("backoff", "<u4"), ("child", "<u8")])


class HashedOrder(NamedTuple):
  """A probing table. A slot has a 64-bit key, a probability and perhaps a weight.

  A key belongs in slot `key % slots`, or the next free one. Key 0 marks a free slot.
  """

  start: int
  slots: int
  width: int  # In bytes.

  @property
  def stop(self) -> int:
    return self.start + self.slots * self.width


class TrieOrder(NamedTuple):
  """One order of a trie, sorted by suffix and then by first word.

  An entry has that word, two values, and the low bits of its first child's index. One
  more entry closes the last one's children. Places are in bytes.

  Attributes:
    head: Where the order begins.
    start: Where its entries do.
    entries: Their number.
    word_bits: The width of a word.
    prob_bits: That of a probability: a code, or a float without its sign.
    backoff_bits: That of a weight: a code, which comes before the probability's, or a
      float, which comes after.
    child_bits: That of a child's index.
    centers: Where the floats that the codes stand for are, probabilities first; or 0.
    highs: Where a list says which entry first has each value of an index's high bits.
    high_count: Its length, or 0 if indices are whole.
  """

  head: int
  start: int
  entries: int
  word_bits: int
  prob_bits: int
  backoff_bits: int
  child_bits: int
  centers: int
  highs: int
  high_count: int

  @property
  def width(self) -> int:
    """In bits."""
    return self.word_bits + self.prob_bits + self.backoff_bits + self.child_bits

  @property
  def stop(self) -> int:
    return self.start + ((self.entries + 1) * self.width + 7) // 8 + 8


@inlined
def prepend(key: Int, word: Int) -> np.uint64:
  """Returns an n-gram's key from its suffix's. That of a 1-gram is its id."""
  return (np.uint64(key) * _OF_SUFFIX) ^ (np.uint64(word + 1) * _OF_WORD)


def aligned(place: int) -> int:
  return -(-place // 8) * 8


def slots_for(entries: int, multiplier: float) -> int:
  return max(entries + 1, int(np.float32(multiplier) * np.float32(entries)))


@dataclasses.dataclass(frozen=True)
class Plan:
  """The choices that place every part of a file.

  Attributes:
    counts: The n-grams of each order that there is room for.
    is_trie: Whether it is a trie, or else probing tables.
    has_words: Whether it lists its words.
    multiplier: The slots of a probing table for each n-gram.
    has_rest_costs: Whether probing entries have a third value, which scoring skips.
    prob_bits: The width of a trie's probability codes, or 0 if it keeps floats.
    backoff_bits: That of its codes for weights.
    pointer_bits: The most high bits of an index that a trie may take out, or None.
  """

  counts: tuple[int, ...] = ()
  is_trie: bool = False
  has_words: bool = True
  multiplier: float = 1.5
  has_rest_costs: bool = False
  prob_bits: int = 0
  backoff_bits: int = 0
  pointer_bits: int | None = None

  @property
  def order(self) -> int:
    return len(self.counts)

  def header(self) -> bytes:
    kind = WITH_REST_COSTS if self.has_rest_costs else PROBING
    if self.is_trie:
      kind = TRIE + QUANTIZED * (self.prob_bits > 0)
      kind += COMPRESSED * (self.pointer_bits is not None)
    fields = self.order, self.multiplier, kind, self.has_words, self.is_trie
    counts = struct.pack(f"<{self.order}Q", *self.counts)
    return (OPENING + FIELDS.pack(*fields) + counts).ljust(self.index, b"\0")

  @property
  def index(self) -> int:
    """Where the index of words begins: with their number, in 8 bytes."""
    return aligned(len(OPENING) + FIELDS.size + 8 * self.order)

  @property
  def word_slots(self) -> HashedOrder:
    """A probing file's index. A trie's is its words' hashes, ascending from id 1."""
    slots = slots_for(self.counts[0], self.multiplier)
    return HashedOrder(self.index + 8, slots, WORD_SLOT.itemsize)

  @property
  def quantizer(self) -> int:
    """Where a trie has the version and widths of its codes, and then their floats."""
    return self.index + 8 + 8 * self.counts[0]

  def _centers(self, order: int) -> int:
    each = 4 * (2**self.prob_bits + 2**self.backoff_bits)
    return self.quantizer + 8 + (order - 2) * each if self.prob_bits else 0

  @property
  def unigrams(self) -> int:
    if not self.is_trie:
      return self.word_slots.stop
    if not self.prob_bits:
      return self.quantizer
    return self._centers(self.order) + 4 * 2**self.prob_bits

  @property
  def unigram_width(self) -> int:
    return TRIE_UNIGRAM.itemsize if self.is_trie else 8 + 4 * self.has_rest_costs

  @property
  def bigrams(self) -> int:
    return self.unigrams + (self.counts[0] + 1 + self.is_trie) * self.unigram_width

  @functools.cached_property
  def hashed(self) -> list[HashedOrder]:
    """A probing file's tables, from order 2."""
    tables, start = [], self.bigrams
    for order, count in enumerate(self.counts[1:], 2):
      width = 12 if order == self.order else 8 + self.unigram_width
      tables.append(HashedOrder(start, slots_for(count, self.multiplier), width))
      start = tables[-1].stop
    return tables

  @functools.cached_property
  def packed(self) -> list[TrieOrder]:
    """A trie's tables, from order 2."""
    tables, head = [], self.bigrams
    for order, count in enumerate(self.counts[1:], 2):
      start, backoff_bits, child_bits, high_count = head, 0, 0, 0
      if order < self.order:
        children = self.counts[order]
        backoff_bits, child_bits = self.backoff_bits or 32, children.bit_length()
        if self.pointer_bits is not None:
          child_bits = _low_bits(count + 1, children, self.pointer_bits)
          high_count = (children >> child_bits) + 1
          start += 15 + 8 * high_count
      bits = self.counts[0].bit_length(), self.prob_bits or 31, backoff_bits, child_bits
      lists = self._centers(order), aligned(head) + 8, high_count
      tables.append(TrieOrder(head, start, count, *bits, *lists))
      head = tables[-1].stop
    return tables

  @property
  def words(self) -> int:
    """Where the words begin, or the file may end."""
    return self.packed[-1].stop if self.is_trie else self.hashed[-1].stop

  def describe(self) -> str:
    """Returns the arguments of build_binary that give this kind of file."""
    flags = [] if self.has_words else ["-v"]
    if not self.is_trie:
      flags += ["-r"] * self.has_rest_costs
      return " ".join([*flags, f"-p {self.multiplier:g}", "probing"])
    if self.prob_bits:
      flags.append(f"-q {self.prob_bits} -b {self.backoff_bits}")
    if self.pointer_bits is not None:
      flags.append(f"-a {self.pointer_bits}")
    return " ".join([*flags, "trie"])


def _low_bits(pointers: int, largest: int, most_high: int) -> int:
  """Returns how many bits of each index to leave in place, for the smallest file."""
  bits = largest.bit_length()
  choices = range(bits, max(bits - most_high, 0) - 1, -1)
  return min(choices, key=lambda low: 64 * (largest >> low) + pointers * low)
