"""Runs a program on the tokens of one string, in a single call from Python.

A state is bytes: the int64 links of `Tile.link_C`, then the int32 ids of the words that
can still matter, oldest first. No bytes are no context. A word that will be read only
as a class is replaced by the first word of that class, so that such states are equal.
"""

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snmjax.counts.search import TILE
from snmjax.host import hashing
from snmjax.host.arguments import I64, U8
from snmjax.host.native import (
  Builtin,
  Int,
  address_of,
  call_python,
  call_routine,
  inlined,
  on_stack,
  pointer_at,
  routine,
  shifted,
)
from snmjax.query.program import Program, Tile, match_orders, run_steps
from snmjax.text import scanner
from snmjax.text.events import BOUNDARY, MAX_REACH, UNKNOWN
from snmjax.text.vocabulary import Vocabulary

# A call's mode is a sum of these.
CLOSES = 1  # A BOUNDARY follows the tokens.
OPENS = 2  # With CLOSES, that stands for <s> and so leaves a context.
IS_ONE_WORD = 4  # The string is not to be split.
IS_NORMAL = 8  # It is bytes that have been through the tokeniser, and not a str.

# The words of `Exchange.word_X`: the bound routine, its inputs, and its results.
_ADDRESS, _BLOCK, _STATE, _STATE_BYTES, _TEXT, _TEXT_BYTES, _MODE, _EACH = range(8)
_LOG10, _ORDER, _IS_UNKNOWN, _EXCHANGE_WORDS = range(8, 12)
EACH = struct.Struct("=dq?7x")
_EACH_BYTES = EACH.size
_EDGES = 2 * TILE
_OPENING_MARK = int.from_bytes(b"<s>", "little")
_LOG10_E = 1 / math.log(10)


class Exchange(NamedTuple):
  """What a call needs besides its program.

  Attributes:
    word_X: What the two compiled halves pass each other.
    state_S: Room for the next state.
    least: The words that a state keeps, whatever rows it has.
    stand_in_D: For each distance from 1, the address of each word's stand-in, or 0.
    size: The number of words.
    is_listed: As in `Vocabulary`.
    sums_in_32_bits: As in `Program`.
    inside_256: Whether each byte can be part of a token.
  """

  word_X: I64
  state_S: I64
  least: int
  stand_in_D: I64
  size: int
  is_listed: int
  sums_in_32_bits: int
  inside_256: U8


class _Address(int):
  """The object that a call is bound to. It keeps alive all that it points into."""

  parts: Any


def caller(
  program: Program, vocabulary: Vocabulary, spaces: bytes, least: int = 0
) -> Callable[..., Any]:
  """Returns advance(state, tokens, mode), which threads may share: it holds the GIL.

  That returns (log10 probability, length of the last n-gram, whether any token is
  unknown, next state), or () where the tokens may need normalising or hold a mark.
  Given a bytearray as well, it fills that with the first three for each token, as EACH.

  Args:
    program: One that nothing else runs.
    vocabulary: The model's.
    spaces: The bytes that separate tokens.
    least: How many words each state must keep, at the least.
  """
  least = min(max([least, *(back for back, _ in program.reads)]), MAX_REACH)
  stand_ins = [_stand_ins(program, back + 1) for back in range(least)]
  exchange = Exchange(
    word_X := np.zeros(_EXCHANGE_WORDS, np.int64),
    np.zeros(TILE, np.int64),
    least,
    np.array([0 if s is None else s.ctypes.data for s in stand_ins] + [0] * TILE),
    len(vocabulary),
    vocabulary.is_listed,
    program.sums_in_32_bits,
    scanner.token_bytes(spaces),
  )
  bound = _advance.bind(program.tile, exchange, vocabulary.slot_Sx2)
  word_X[_ADDRESS], word_X[_BLOCK] = bound.address, bound.block
  own = _Address(word_X.ctypes.data)
  own.parts = bound, program, stand_ins
  return _from_python.bound_to(own)


def _stand_ins(program: Program, back: int) -> np.ndarray | None:
  """Returns the first word that no step tells from each word, from `back` on."""
  read = [class_V for distance, class_V in program.reads if distance >= back]
  if not read or any(class_V is None for class_V in read):
    return None
  kind_V, first_U = hashing.factorize(hashing.fingerprint(*read))  # type: ignore[arg-type]
  return first_U[kind_V].astype(np.int32)


@inlined
def _load(tile: Tile, exchange: Exchange) -> int:
  """Puts a state before the tile. Returns its number of words."""
  address = exchange.word_X[_STATE]
  words = min(exchange.word_X[_STATE_BYTES] // 4 - 2 * tile.orders, MAX_REACH)
  for order in range(tile.orders):
    tile.link_C[order] = (
      max(pointer_at(address, np.int64)[order], -1) if words > 0 else -1
    )
  word_W = pointer_at(address + 8 * tile.orders, np.uint32)
  for i in range(words):  # The state may be another model's.
    tile.word_N[i - words] = min(word_W[i], exchange.size - 1)
  return max(words, 0)


@inlined
def _store(tile: Tile, exchange: Exchange, seen: int) -> int:
  """Writes the state that stands before the tile. Returns its number of bytes."""
  exact = 0  # A hashed table finds a row by its very words.
  for order in range(tile.orders):
    exchange.state_S[order] = row = tile.link_C[order] if order < seen else -1
    exact = max(exact, (order + 1) * (row >= 0))
  words = max(exact, min(exchange.least, seen))
  word_W = pointer_at(address_of(exchange.state_S) + 8 * tile.orders, np.int32)
  for back in range(words):
    word, stand_in = tile.word_N[-1 - back], exchange.stand_in_D[back]
    if stand_in and back >= exact:
      word = pointer_at(stand_in, np.int32)[word]
    word_W[words - 1 - back] = word
  return 8 * tile.orders + 4 * words if words else 0


@inlined
def _is_doubtful(byte_B: U8, start: int, stop: int, mode: int) -> bool:
  """Whether an unknown token is <s>, or might be known once it is normalised."""
  first = any_byte = 0
  for at in range(stop - 1, start - 1, -1):
    first, any_byte = first << 8 | byte_B[at], any_byte | byte_B[at]
  return (first == _OPENING_MARK and stop - start == 3) or (
    any_byte > 127 and not mode & IS_NORMAL
  )


@routine
def _advance(tile: Tile, exchange: Exchange, slot_Sx2: hashing.Slots) -> int:
  """Returns the bytes of the next state, or -1."""
  word_X, edge_2N = exchange.word_X, on_stack(_EDGES)
  byte_B, size = pointer_at(word_X[_TEXT], np.uint8), word_X[_TEXT_BYTES]
  mode = word_X[_MODE]
  key_N, each_3T = pointer_at(address_of(on_stack(TILE)), np.uint64), word_X[_EACH]
  seen, at, marks = _load(tile, exchange), 0, mode & CLOSES
  total, rough, order, is_unknown = 0.0, np.float32(0), 1, False
  if mode & IS_ONE_WORD and not size:
    return -1
  while at < size or marks:
    count = 0
    while at < size and count < TILE:
      stop = at
      while stop < size and exchange.inside_256[byte_B[stop]]:
        stop += 1
      if mode & IS_ONE_WORD and stop < size:
        return -1
      if stop > at:
        if exchange.is_listed:
          key_N[count] = scanner.token_key(byte_B, size, at, stop)
        else:
          key_N[count] = scanner.kenlm_key(byte_B, at, stop)
        hashing.request_slot(slot_Sx2, key_N[count])
        edge_2N[2 * count], edge_2N[2 * count + 1] = at, stop
        count += 1
      at = stop + 1
    for i in range(count):
      slot = hashing.slot_of(slot_Sx2, key_N[i])
      word: Int = np.int64(min(slot_Sx2[slot, 1], np.uint64(exchange.size - 1)))
      if slot_Sx2[slot, 0] != key_N[i]:
        word = UNKNOWN
        if _is_doubtful(byte_B, edge_2N[2 * i], edge_2N[2 * i + 1], mode):
          return -1
      if word == BOUNDARY:
        return -1
      tile.word_N[i] = word
      is_unknown |= word == UNKNOWN
    if at >= size and marks and count < TILE:
      tile.word_N[count], count, marks = BOUNDARY, count + 1, 0
    if not count:
      break
    for i in range(count):
      tile.reach_N[i] = min(seen + i, MAX_REACH)
    run_steps(tile, count)
    for i in range(count):
      total += tile.log_N[i] * _LOG10_E
    for i in range(count * exchange.sums_in_32_bits):
      rough += np.float32(tile.log_N[i] * _LOG10_E)
    match_orders(tile, count, edge_2N)
    order = edge_2N[count - 1]
    for i in range(count if each_3T else 0):
      pointer_at(each_3T, np.float64)[0] = tile.log_N[i] * _LOG10_E
      pointer_at(each_3T, np.int64)[1] = edge_2N[i]
      pointer_at(each_3T, np.uint8)[16] = tile.word_N[i] == UNKNOWN
      each_3T += _EACH_BYTES
    seen = min(seen + count, MAX_REACH)
    for back in range(min(seen, max(tile.context_words, exchange.least)), 0, -1):
      tile.word_N[-back] = tile.word_N[count - back]
  pointer_at(address_of(word_X), np.float64)[_LOG10] = (
    rough if exchange.sums_in_32_bits else total
  )
  word_X[_ORDER], word_X[_IS_UNKNOWN] = order, is_unknown
  word_X[_STATE] = address_of(exchange.state_S)
  word_X[_EACH] = each_3T
  return 0 if mode & (CLOSES | OPENS) == CLOSES else _store(tile, exchange, seen)


@Builtin
def _from_python(own: int, argument_A: I64, count: int) -> int:
  """Turns Python's objects into words and back. 0 passes CPython's exception on."""
  word_X = pointer_at(call_python("PyLong_AsVoidPtr", (own,)), np.int64)
  word_X[_STATE] = call_python("PyBytes_AsString", (argument_A[0],))
  if not word_X[_STATE]:
    return 0
  word_X[_STATE_BYTES] = call_python("PyBytes_Size", (argument_A[0],))
  word_X[_MODE] = call_python("PyLong_AsSsize_t", (argument_A[2],))
  if word_X[_MODE] & IS_NORMAL:
    word_X[_TEXT] = call_python("PyBytes_AsString", (argument_A[1],))
    word_X[_TEXT_BYTES] = call_python("PyBytes_Size", (argument_A[1],))
  else:
    text = argument_A[1], address_of(shifted(word_X, _TEXT_BYTES))
    word_X[_TEXT] = call_python("PyUnicode_AsUTF8AndSize", text)
  if not word_X[_TEXT]:
    return 0
  first = 0
  if count > 3:
    room = _EACH_BYTES * (word_X[_TEXT_BYTES] // 2 + 2)
    if np.int32(call_python("PyByteArray_Resize", (argument_A[3], room))):
      return 0
    first = call_python("PyByteArray_AsString", (argument_A[3],))
  word_X[_EACH] = first
  size = call_routine(word_X[_ADDRESS], word_X[_BLOCK])
  if size < 0:
    return call_python("PyTuple_New", (0,))
  if first:
    call_python("PyByteArray_Resize", (argument_A[3], word_X[_EACH] - first))
  # Making the tuple may collect garbage, which may call this again, so it comes last.
  item_4 = on_stack(4)
  log10 = pointer_at(address_of(word_X), np.float64)[_LOG10]
  item_4[0] = call_python("PyFloat_FromDouble", (log10,))
  item_4[1] = call_python("PyLong_FromSsize_t", (word_X[_ORDER],))
  item_4[2] = call_python("PyBool_FromLong", (word_X[_IS_UNKNOWN],))
  item_4[3] = call_python("PyBytes_FromStringAndSize", (word_X[_STATE], size))
  result = call_python("PyTuple_New", (4,))
  for i in range(4):
    if not (result and item_4[i]):
      return 0
    call_python("PyTuple_SetItem", (result, i, item_4[i]))
  return result
