"""Parses a section's lines: a log10 probability, K words, perhaps a back-off weight."""

from typing import NamedTuple

import numpy as np

from snmjax.errors import Error
from snmjax.formats.arpa import sections
from snmjax.host.native import Int, inlined, kernel, load_eight
from snmjax.text import scanner
from snmjax.text.streams import Block

# KenLM gives this value to a missing <unk>. It also stands for -inf.
LOG_ZERO = -100.0

_TAB, _NEWLINE, _SPACE, _PLUS, _MINUS, _POINT, _COMMA, _ZERO, _E = b"\t\n +-.,0e"
_LEAST = -1e20  # Float32 sums of these stay finite.
_LOWER_CASE = 32
_INF = tuple(b"inf")
_POWERS_OF_TEN = 10.0 ** np.arange(-300, 301)
_EACH_BYTE = np.uint64(0x0101010101010101)
_BYTE_INDICES = np.uint64(0x0001020304050607)


class ParsedLines(NamedTuple):
  """The N lines of a block that are not blank."""

  key_NxK: np.ndarray  # The fingerprints of the words.
  log_prob_N: np.ndarray
  log_backoff_N: np.ndarray  # 0 where there is none.
  line_N: np.ndarray  # Counted from the block's first.
  edge_Nx2: np.ndarray  # Where the last word starts and stops.


def parse(block: Block, order: int) -> ParsedLines:
  *columns, bad_line = _parse(np.frombuffer(block.data, np.uint8), order)
  if bad_line >= 0:
    words = "one word" if order == 1 else f"{order} words"
    problem = f"is not a log10 probability, {words} and an optional back-off weight"
    raise complaint(block, bad_line, problem)
  return ParsedLines(*columns)


def complaint(
  block: Block, line: int, problem: str, remedy: str = sections.REMEDY
) -> Error:
  """Returns the error for a line of a block, counted from its first."""
  text = sections.shown(block.data.split(b"\n", line + 1)[line])
  place = f"{block.name}, line {block.first_line + line}"
  return Error(f"{place}: {text} {problem}. {remedy}")


@inlined
def _at(byte_B: np.ndarray, at: Int) -> Int:
  return np.int64(byte_B[np.uint64(at)])


@inlined
def _is_gap(byte: Int) -> bool:
  return (byte == _SPACE) | (byte == _TAB)


@inlined
def _after_gap(byte_B: np.ndarray, at: Int) -> Int:
  while _is_gap(_at(byte_B, at)):
    at += 1
  return at


@inlined
def token_end(byte_B: np.ndarray, at: Int) -> Int:
  """Finds the next space or control byte, or else the end, eight bytes at a time."""
  while at + 8 <= len(byte_B):
    eight = load_eight(byte_B, at)
    # The lowest set bit is the top one of the first byte that is below 33.
    low = (eight - _EACH_BYTE * np.uint64(33)) & ~eight & (_EACH_BYTE << np.uint64(7))
    if low:
      first = (low & (np.uint64(0) - low)) >> np.uint64(7)
      return at + np.int64((first * _BYTE_INDICES) >> np.uint64(56))
    at += 8
  while at < len(byte_B) and _at(byte_B, at) > _SPACE:
    at += 1
  return at


@inlined
def _field_end(byte_B: np.ndarray, at: Int) -> Int:
  """Finds the next gap or line end. As in KenLM, a word may hold other controls."""
  at = token_end(byte_B, at)
  while not (_is_gap(_at(byte_B, at)) | (_at(byte_B, at) == _NEWLINE)):
    at = token_end(byte_B, at + 1)
  return at


@inlined
def _digits(byte_B: np.ndarray, at: Int, value: Int) -> tuple[Int, Int, Int]:
  """Appends digits to `value`. Returns it, their end, and how many did not fit."""
  dropped = 0
  while np.uint64(_at(byte_B, at) - _ZERO) < np.uint64(10):
    if value < 10**17:
      value = 10 * value + _at(byte_B, at) - _ZERO
    else:
      dropped += 1
    at += 1
  return value, at, dropped


@inlined
def _sign(byte_B: np.ndarray, at: Int) -> tuple[Int, Int]:
  byte = _at(byte_B, at)
  return -1 if byte == _MINUS else 1, at + ((byte == _MINUS) | (byte == _PLUS))


@inlined
def _number(byte_B: np.ndarray, start: Int) -> tuple[float, Int]:
  """Returns the log10 value of a field, or NaN if it is none, and where it ends."""
  sign, start = _sign(byte_B, start)
  mantissa, at, exponent = _digits(byte_B, start, 0)
  digits = at - start
  if (_at(byte_B, at) == _POINT) | (_at(byte_B, at) == _COMMA):
    point = at + 1
    mantissa, at, dropped = _digits(byte_B, point, mantissa)
    digits, exponent = digits + at - point, exponent - (at - point - dropped)
  if _at(byte_B, at) | _LOWER_CASE == _E:
    direction, first = _sign(byte_B, at + 1)
    power, at, _ = _digits(byte_B, first, 0)
    digits, exponent = digits * (at > first), exponent + direction * power
  if digits and _at(byte_B, at) <= _SPACE:
    value = sign * mantissa * _POWERS_OF_TEN[min(max(exponent, -300), 300) + 300]
    return max(value, _LEAST) if value <= -LOG_ZERO else np.nan, at
  for i in range(len(_INF)):
    if sign > 0 or _at(byte_B, start + i) | _LOWER_CASE != _INF[i]:
      return np.nan, at
  return LOG_ZERO, _field_end(byte_B, start)


@kernel
def _parse(
  byte_B: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
  """Returns the fields of `ParsedLines`, and the first malformed line or -1."""
  most = len(byte_B) // (2 * order + 2) + 1
  key_NxK, edge_Nx2 = np.empty((most, order), np.uint64), np.empty((most, 2), np.int32)
  prob_N, backoff_N = np.empty(most, np.float32), np.empty(most, np.float32)
  line_N = np.empty(most, np.int32)
  at = size = line = start = 0
  while at < len(byte_B):
    at = _after_gap(byte_B, at)
    if _at(byte_B, at) != _NEWLINE:
      prob, at = _number(byte_B, at)
      words, backoff = 0, 0.0
      while words < order and _is_gap(_at(byte_B, at)):
        start = _after_gap(byte_B, at + 1)
        at = _field_end(byte_B, start)
        if at > start:
          key_NxK[size, words] = scanner.token_key(byte_B, len(byte_B), start, at)
          words += 1
      edge_Nx2[size, 0], edge_Nx2[size, 1] = start, at
      at = _after_gap(byte_B, at)
      if _at(byte_B, at) != _NEWLINE:
        backoff, at = _number(byte_B, at)
        at = _after_gap(byte_B, at)
      if words < order or np.isnan(prob + backoff) or _at(byte_B, at) != _NEWLINE:
        break
      prob_N[size], backoff_N[size], line_N[size] = prob, backoff, line
      size += 1
    at, line = at + 1, line + 1
  bad_line = line if at < len(byte_B) else -1
  return (
    key_NxK[:size],
    prob_N[:size],
    backoff_N[:size],
    line_N[:size],
    edge_Nx2[:size],
    bad_line,
  )
