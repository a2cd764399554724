"""Scores lines as KenLM's query does, and words the result as it does."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snmjax.formats.kenlm.model import Binary
from snmjax.host import parallel
from snmjax.host.arguments import F32, F64, I32, I64, U8
from snmjax.host.native import Int, as_bits, inlined, routine
from snmjax.models.base import Scorer
from snmjax.models.bundle import Bundle
from snmjax.text import reader, scanner
from snmjax.text.events import BOUNDARY, MAX_REACH, UNKNOWN, Text
from snmjax.text.sources import Source
from snmjax.text.streams import Block

_MARKS = b"<s> </s>\n"
_TOTAL, _OOV, _INFINITY = tuple(b"Total: "), tuple(b" OOV: "), tuple(b"inf")
_TAB, _NEWLINE, _SPACE, _MINUS, _POINT, _ZERO, _EQUALS, _E = b"\t\n -.0=e"
_POWERS_OF_TEN = np.array([float(f"1e{power}") for power in range(-60, 61)])
_POWERS_OF_TWO = 2.0 ** np.arange(-151, 105)
_MOST_EVENT_BYTES = 48


class Wanted(NamedTuple):
  """Whether to put lines between <s> and </s>, and to print words and totals."""

  marks: int
  words: int
  sentences: int


class _Events(NamedTuple):
  """T events on some lines. Each is spelled by a piece, and has KenLM's id."""

  lines: int
  end_L: I64
  closes_L: U8
  piece_T: I32
  id_T: I32
  order_T: U8
  log10_T: F32
  byte_B: U8
  edge_2P: I32


class Querier:
  """Turns lines into output, and keeps the sums that the summary needs."""

  def __init__(self, model: Bundle, wanted: Wanted) -> None:
    self._model, self._wanted = model, wanted
    self._sum_4 = np.zeros(4)  # The log10 of all events and of OOVs; their numbers.
    size = len(model.reader.vocabulary)
    if isinstance(model.scorer, Binary):
      self._id_V = model.scorer.file.kenlm_ids()
    else:  # As build_binary would number them.
      self._id_V = np.concatenate([[2, 0], np.arange(3, size + 1), [1, 2]], dtype="i4")

  def printed(self, source: Source) -> Iterator[memoryview]:
    blocks = reader.tracked_blocks(source, "Scoring")
    for text, sum_4 in parallel.imap(self._printed, blocks):
      self._sum_4 += sum_4
      yield text

  def summary(self) -> str:
    total, of_unknown, tokens, unknown = self._sum_4
    with np.errstate(all="ignore"):
      with_unknown = 10 ** -(total / tokens)
      without = 10 ** -((total - of_unknown) / (tokens - unknown))
    return (
      f"Perplexity including OOVs:\t{_shown(with_unknown)}\n"
      f"Perplexity excluding OOVs:\t{_shown(without)}\n"
      f"OOVs:\t{unknown:.0f}\nTokens:\t{tokens:.0f}\n"
    )

  def _read(self, block: Block) -> tuple[Text, scanner.Scan, np.ndarray, np.ndarray]:
    """Returns the events, the pieces, the one that spells each event, and line ends."""
    model = self._model
    if not isinstance(model.scorer, Binary):
      passage = model.reader.passage(block, keep_blanks=True, independent=True)
      return passage.text, passage.sentences.pieces, passage.piece_N, passage.end_S
    pieces = scanner.scan(block.data + _MARKS, scanner.ASCII_SPACES)
    word_P, end_L = model.reader.vocabulary.find_tokens(pieces), pieces.line_end_L[:-1]
    word_P[word_P < 0] = UNKNOWN
    for word, key in enumerate(pieces.key_N[-2:], model.scorer.size):
      word_P[pieces.key_N == key] = word  # To KenLM, a written mark is just a word.
    word_P[-1], count = BOUNDARY, len(word_P)
    piece_T = np.insert(np.arange(count - 2, dtype=np.int32), end_L, count - 1)
    text = Text(word_P.take(piece_T), np.zeros(0), np.zeros(1, np.int64))
    return text, pieces, piece_T, end_L + np.arange(1, len(end_L) + 1)

  def _marks(self, block: Block, lines: int) -> np.ndarray:
    """Returns whether each line follows <s>, and whether its </s> is scored."""
    has_2xL = np.full((2, lines), self._wanted.marks, np.uint8)
    if not (self._wanted.marks or isinstance(self._model.scorer, Binary)):
      # A tokeniser takes written marks away, so they count as the line's own.
      tokens = scanner.scan(block.data + _MARKS, scanner.ASCII_SPACES)
      start_L, end_L = np.append(0, tokens.line_end_L[:-2]), tokens.line_end_L[:-1]
      is_mark_2xL = tokens.key_N[[start_L, end_L - 1]] == tokens.key_N[-2:, None]
      has_2xL[:] = is_mark_2xL & (start_L < end_L)
    return has_2xL

  def _printed(self, block: Block) -> tuple[memoryview, np.ndarray]:
    scorer, wanted = self._model.scorer, self._wanted
    text, pieces, piece_T, end_L = self._read(block)
    opens_L, closes_L = self._marks(block, len(end_L))
    _reaches(end_L, len(end_L), opens_L, reach_T := np.empty(len(text), np.uint8))
    text = dataclasses.replace(text, reach_T=reach_T)
    log_T, order_T = _scored(scorer, text, wanted.words)
    log10_T, room = (
      (log_T / np.log(10)).astype(np.float32),
      _MOST_EVENT_BYTES * len(end_L),
    )
    if wanted.words:
      room += (np.diff(pieces.edge_Nx2).take(piece_T) + _MOST_EVENT_BYTES).sum()
    values = self._id_V.take(text.word_T), order_T.astype(np.uint8), log10_T
    events = _Events(len(end_L), end_L, closes_L, piece_T, *values, *pieces[:2])
    line_B, sum_4 = np.empty(room, np.uint8), np.zeros(4)
    return line_B[: _print(events, wanted, line_B, sum_4)].data, sum_4


def _scored(
  scorer: Scorer, text: Text, with_orders: int
) -> tuple[np.ndarray, np.ndarray]:
  """Returns ln P of each event, and the length of its n-gram if that is wanted."""
  if not with_orders:
    return scorer.log_probs(text), np.zeros(0)
  if isinstance(scorer, Binary):
    order_T = np.empty(len(text), np.int64)
    return scorer.score_batch(text, range(len(text)), order_T), order_T
  spans = parallel.spans(range(len(text)), scorer.batch_events)
  orders = [scorer.matched_orders(text, span) for span in spans]
  return scorer.log_probs(text), np.concatenate(orders)


def _shown(value: float) -> str:
  if math.isnan(value):
    return "NaN"
  if 1e-6 <= value < 1e21:
    return np.format_float_positional(value, trim="-")
  return np.format_float_scientific(value, trim="-", exp_digits=1).replace("+", "")


@routine
def _reaches(end_L: I64, lines: int, opens_L: U8, reach_T: U8) -> None:
  start = 0
  for line in range(lines):
    for event in range(start, end_L[line]):
      reach_T[event] = min(event - start + opens_L[line], MAX_REACH)
    start = end_L[line]


@inlined
def _put(line_B: U8, at: Int, letters: tuple[Int, ...]) -> Int:
  for letter in letters:
    line_B[at] = letter
    at += 1
  return at


@inlined
def _digits_of(value: Int) -> Int:
  digits, limit = 1, 10
  while value >= limit:
    digits, limit = digits + 1, limit * 10
  return digits


@inlined
def _put_digits(line_B: U8, at: Int, value: Int, digits: Int, decimals: Int) -> Int:
  """Writes a number's last digits, with a point before the last `decimals` of them."""
  stop = place = at + digits + (decimals > 0)
  left = np.uint64(value)
  for digit in range(1, digits + 1):
    place -= 1
    line_B[place] = np.uint64(_ZERO) + left % np.uint64(10)
    left //= np.uint64(10)
    if digit == decimals:
      place -= 1
      line_B[place] = _POINT
  return stop


@inlined
def _put_integer(line_B: U8, at: Int, value: Int) -> Int:
  return _put_digits(line_B, at, value, _digits_of(value), 0)


@inlined
def _shortest(bits: Int, value: float) -> tuple[Int, Int]:
  """Returns the fewest digits that read back as a positive float32, and their power."""
  exponent = max(bits >> 23, 1)
  power = ((exponent - 127) * 1233 >> 12) - 9
  scale, above = _POWERS_OF_TEN[60 - power], _POWERS_OF_TWO[exponent]
  below = above / 2 if bits & 0x7FFFFF == 0 else above
  least, most = np.int64((value - below) * scale), np.int64((value + above) * scale)
  unit = 1
  while least // 10 < most // 10:
    least, most, unit, power = least // 10, most // 10, unit * 10, power + 1
  exact = value * scale / unit
  nearest = np.int64(exact + 0.5)
  nearest -= nearest & (nearest - exact == 0.5)
  return min(max(nearest, least + 1), most), power


@inlined
def _put_float(line_B: U8, at: Int, value: np.float32) -> Int:
  bits = np.int64(as_bits(value))
  if bits < 0:
    at = _put(line_B, at, (_MINUS,))
  bits &= 0x7FFFFFFF
  if not 0 < bits < 0xFF << 23:
    return _put(line_B, at, _INFINITY) if bits else _put(line_B, at, (_ZERO,))
  whole, power = _shortest(bits, abs(np.float64(value)))
  digits = _digits_of(whole)
  leading = power + digits - 1
  if -6 <= leading < 21:
    at = _put_digits(line_B, at, whole, max(digits, 1 - power), -power)
    return _put_digits(line_B, at, 0, max(power, 0), 0)
  at = _put(line_B, _put_digits(line_B, at, whole, digits, digits - 1), (_E,))
  if leading < 0:
    at = _put(line_B, at, (_MINUS,))
  return _put_integer(line_B, at, abs(leading))


@routine
def _print(events: _Events, wanted: Wanted, line_B: U8, sum_4: F64) -> int:
  at = start = 0
  for line in range(events.lines):
    total, unknown = np.float32(0), 0
    stop = events.end_L[line] - 1 + events.closes_L[line]
    for event in range(start, stop):
      log10, piece = events.log10_T[event], events.piece_T[event]
      total += log10
      if events.id_T[event] == 0 and event + 1 < events.end_L[line]:
        unknown += 1
        sum_4[1] += log10
      if wanted.words:
        for i in range(events.edge_2P[2 * piece], events.edge_2P[2 * piece + 1]):
          line_B[at] = events.byte_B[i]
          at += 1
        at = _put_integer(line_B, _put(line_B, at, (_EQUALS,)), events.id_T[event])
        at = _put_integer(line_B, _put(line_B, at, (_SPACE,)), events.order_T[event])
        at = _put(
          line_B, _put_float(line_B, _put(line_B, at, (_SPACE,)), log10), (_TAB,)
        )
    if wanted.sentences:
      at = _put(line_B, _put_float(line_B, _put(line_B, at, _TOTAL), total), _OOV)
      at = _put(line_B, _put_integer(line_B, at, unknown), (_NEWLINE,))
    sum_4[0] += total
    sum_4[2] += stop - start
    sum_4[3] += unknown
    start = events.end_L[line]
  return at
