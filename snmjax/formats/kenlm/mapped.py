"""A KenLM binary's bytes, checked as far as a file without checksums can be."""

import dataclasses
import functools
import re
import struct
from typing import NamedTuple

import numpy as np

from snmjax.errors import Error
from snmjax.features.pattern import MAX_ORDER
from snmjax.formats.kenlm import layout
from snmjax.formats.kenlm.layout import Plan
from snmjax.host import columns
from snmjax.host.columns import Field
from snmjax.text import scanner
from snmjax.text.events import UNKNOWN
from snmjax.text.vocabulary import MAX_WORDS, Vocabulary

REMEDY = "Copy it again, or build it again from its ARPA file."


class Marks(NamedTuple):
  """KenLM's ids of <s> and </s>, and the same ascending. A missing one is 0, or huge.

  The other words have the same order in its ids and in ours.
  """

  opening: int
  closing: int
  lower: int
  higher: int


class Coded(NamedTuple):
  """Floats, or codes for the floats in `centers`."""

  own: Field
  centers: Field


class Children(NamedTuple):
  """Where each entry's children begin. See `layout.TrieOrder`."""

  lows: Field
  low_bits: int
  highs: Field
  high_count: int


class Fields(NamedTuple):
  """What an order's entries hold. A field that they lack reads as zeros."""

  words: Field
  probs: Coded
  backoffs: Coded
  children: Children


class Mapped:
  """An open file.

  Attributes:
    byte_B: Its bytes.
    name: Its name, for messages.
    plan: Where its parts are.
    size: The number of its words, with <unk>.
  """

  def __init__(self, byte_B: np.ndarray, name: str) -> None:
    self.byte_B, self.name = byte_B, name
    self.plan = plan = self._read_plan()
    self._bytes(plan.words, 0)
    first, second = self._unpack("<II", plan.index)
    self.size = first + 1 if plan.is_trie else second
    spare = second if plan.is_trie else first
    if spare or not 0 < self.size <= plan.counts[0] + (not plan.is_trie):
      raise self.damage("its index of words does not suit its header")

  def damage(self, problem: str) -> Error:
    return Error(f"{self.name} is a damaged KenLM binary: {problem}. {REMEDY}")

  def _bytes(self, start: int, count: int) -> np.ndarray:
    if start + count > len(self.byte_B):
      raise Error(
        f"{self.name} is cut short, or its header is damaged: it has "
        f"{len(self.byte_B):,} bytes, and this KenLM binary needs at least "
        f"{start + count:,}. {REMEDY}"
      )
    return self.byte_B[start : start + count]

  def _unpack(self, form: str, start: int) -> tuple:
    return struct.unpack(form, self._bytes(start, struct.calcsize(form)).data)

  def _check_opening(self) -> None:
    opening = self.byte_B[: len(layout.OPENING)].tobytes()
    if opening.startswith(layout.MAGIC + b" incomplete"):
      raise Error(f"build_binary did not finish writing {self.name}. Run it again.")
    version = re.match(rb" format version (\d+)\n", opening[len(layout.MAGIC) :])
    if version and version[1] != b"5":
      raise Error(
        f"{self.name} has version {int(version[1])} of KenLM's format, and only 5 can "
        "be read. Build it again from its ARPA file."
      )
    if not layout.OPENING.startswith(opening):
      raise self.damage("its header is wrong, or is from another kind of machine")

  def _read_plan(self) -> Plan:
    self._check_opening()
    fields = self._unpack(layout.FIELDS.format, len(layout.OPENING))
    order, multiplier, kind, has_words, version = fields
    is_trie, extras = kind >= layout.TRIE, max(kind - layout.TRIE, 0)
    if extras > layout.QUANTIZED + layout.COMPRESSED or version != is_trie:
      raise self.damage(f"its kind, {kind}, or that kind's version is unknown")
    if not 2 <= order <= MAX_ORDER:
      raise self.damage(f"its order is {order}, and not from 2 to {MAX_ORDER}")
    counts = self._unpack(f"<{order}Q", len(layout.OPENING) + layout.FIELDS.size)
    if not (is_trie or 1 <= multiplier < 1e9) or not 0 < counts[0] <= MAX_WORDS:
      raise self.damage("its header has impossible sizes")
    plan = Plan(counts, is_trie, has_words, multiplier, kind == layout.WITH_REST_COSTS)
    if extras & layout.QUANTIZED:
      version, *bits = self._unpack("3B", plan.quantizer)
      if version != layout.QUANTIZER_VERSION or not (
        min(bits) > 0 and max(bits) <= layout.MOST_CODE_BITS
      ):
        raise self.damage("its quantiser's settings are impossible")
      plan = dataclasses.replace(plan, prob_bits=bits[0], backoff_bits=bits[1])
    if extras & layout.COMPRESSED and order > 2:
      version, most = self._unpack("2B", plan.bigrams)
      if version != layout.COMPRESSION_VERSION:
        raise self.damage("its pointers' settings are impossible")
      plan = dataclasses.replace(plan, pointer_bits=most)
    return plan

  def _field(self, start: int, stride: int, first: int, width: int) -> Field:
    last = len(self.byte_B) - 8
    return Field(self.byte_B, last, stride, 8 * start + first, (1 << width) - 1, 0)

  def fields(self, order: int) -> Fields:
    plan, nothing = self.plan, columns.NOTHING
    childless = Children(nothing, 0, nothing, 0)
    if order == 1:
      field = functools.partial(self._field, plan.unigrams, 8 * plan.unigram_width)
      children = Children(field(64, 57), 57, nothing, 0) if plan.is_trie else childless
      values = Coded(field(0, 32), nothing), Coded(field(32, 32), nothing)
      return Fields(nothing, *values, children)
    if not plan.is_trie:
      start, _, width = plan.hashed[order - 2]
      field = functools.partial(self._field, start, 8 * width)
      backoffs = Coded(field(96, 32 * (order < plan.order)), nothing)
      return Fields(nothing, Coded(field(64, 32), nothing), backoffs, childless)
    table = plan.packed[order - 2]
    field = functools.partial(self._field, table.start, table.width)
    first, prob_bits, backoff_bits = table[3:6]
    probs = Coded(field(first, prob_bits), nothing)
    backoffs = Coded(field(first + prob_bits, backoff_bits), nothing)
    if table.centers:
      centers = self._field(table.centers, 32, 0, 32)
      probs = Coded(field(first + backoff_bits, prob_bits), centers)
      centers = self._field(table.centers, 32, 32 << prob_bits, 32 * (backoff_bits > 0))
      backoffs = Coded(field(first, backoff_bits), centers)
    lows = field(table.width - table.child_bits, table.child_bits)
    highs = self._field(table.highs, 64, 0, 57)
    children = Children(lows, table.child_bits, highs, table.high_count)
    return Fields(field(0, first), probs, backoffs, children)

  @functools.cached_property
  def key_V(self) -> np.ndarray:
    """The hash of each word but <unk>, by KenLM's id."""
    plan = self.plan
    if plan.is_trie:
      key_V = self._bytes(plan.index + 8, 8 * (self.size - 1)).view("<u8")
      if (key_V[1:] <= key_V[:-1]).any():
        raise self.damage("its index of words is out of order")
      return np.append(np.uint64(0), key_V)
    start, slots, width = plan.word_slots
    slot_S = self._bytes(start, slots * width).view(layout.WORD_SLOT)
    key_V = np.zeros(self.size, np.uint64)
    key_V.put(slot_S["word"], slot_S["key"], mode="clip")
    if not np.count_nonzero(slot_S["key"]) == np.count_nonzero(key_V) == self.size - 1:
      raise self.damage("its index of words has gaps")
    return key_V

  @functools.cached_property
  def marks(self) -> Marks:
    key_2 = scanner.kenlm_keys(scanner.scan(b"<s> </s>\n"))
    ids = [int(np.argmax(self.key_V == key)) for key in key_2]
    return Marks(*ids, *sorted(word or 2 * MAX_WORDS for word in ids))

  def kenlm_ids(self) -> np.ndarray:
    """Returns KenLM's id for each of ours, and then those of <s> and </s>."""
    opening, closing, *_ = self.marks
    plain_M = np.delete(np.arange(self.size), [0, opening, closing])
    return np.concatenate([[closing, 0], plain_M, [opening, closing]], dtype=np.int32)

  def check(self) -> None:
    """Refuses a file whose 1-grams, or whose orders' last pointers, cannot be right."""
    plan = self.plan
    unigram_B = self._bytes(plan.unigrams, plan.bigrams - plan.unigrams)
    value_VxW = unigram_B.view("<f4").reshape(-1, plan.unigram_width // 4)
    if not (value_VxW[: self.size, :2] < np.inf).all():
      raise self.damage("its 1-grams are not all numbers")
    if not plan.is_trie:
      return
    child_V = unigram_B.view(layout.TRIE_UNIGRAM)["child"][: plan.counts[0] + 1]
    if (child_V[1:] < child_V[:-1]).any() or child_V[-1] != plan.counts[1]:
      raise self.damage("its 1-grams do not lead to its 2-grams")
    for order, table in enumerate(plan.packed[:-1], 2):
      bit = (table.entries + 1) * table.width - table.child_bits
      last = self._unpack("<Q", table.start + bit // 8)[0] >> bit % 8
      if (last - plan.counts[order]) % (1 << table.child_bits):
        raise self.damage(f"its {order}-grams do not lead to its {order + 1}-grams")

  def vocabulary(self) -> Vocabulary:
    """Returns the listed words, or else their hashes."""
    key_V = self.key_V[self.kenlm_ids()[UNKNOWN + 1 : -2]]
    if self.plan.has_words:
      found = Vocabulary.from_spelling(self._spelling())
      if len(found) != len(key_V) + 2 or (found.kenlm_keys()[2:] != key_V).any():
        raise self.damage("its list of words does not match its index")
      return found
    found = Vocabulary.from_kenlm_keys(key_V)
    if len(found) != len(key_V) + 2:
      raise self.damage("its index has a word twice")
    return found

  def _spelling(self) -> bytes:
    """Returns the words, one a line. Other data may follow them."""
    start = stop = self.plan.words
    left = self.size
    while left:
      end_M = np.flatnonzero(self.byte_B[stop : stop + (1 << 20)] == 0)[:left]
      stop += int(end_M[-1]) + 1 if len(end_M) == left else 1 << 20
      left -= len(end_M)
      if stop > len(self.byte_B):
        raise Error(f"{self.name} is cut short, in its list of words. {REMEDY}")
    return self.byte_B[start:stop].tobytes().replace(b"\0", b"\n")
