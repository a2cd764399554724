"""Finds the whitespace-separated tokens of a block of bytes."""

import functools
from typing import Any, NamedTuple

import numpy as np

from snmjax.host import hashing
from snmjax.host.arguments import I32, I64, U8, U64
from snmjax.host.native import Int, inlined, load_eight, routine

_NEWLINE = 10
_MURMUR, _TURN = np.uint64(0xC6A4A7935BD1E995), np.uint64(47)

# Sets of the bytes that separate tokens.
CONTROLS_AND_SPACE = bytes(range(33))
ASCII_SPACES = b"\t\n\v\f\r "  # Those of KenLM's query and of its Python module.
GAPS = b"\t\n\r "  # No word of any vocabulary holds one.


class Scan(NamedTuple):
  """N tokens on L lines of B bytes."""

  byte_B: np.ndarray
  edge_Nx2: np.ndarray  # Where each token starts and stops.
  key_N: np.ndarray  # Each token's fingerprint.
  line_end_L: np.ndarray  # The number of tokens up to each line's end.

  def spell(self, token_M: np.ndarray) -> bytes:
    """Returns the chosen tokens, one a line."""
    edge_Mx2 = self.edge_Nx2.take(token_M, axis=0).astype(np.int32, copy=False)
    spelled_B = np.empty((edge_Mx2[:, 1] - edge_Mx2[:, 0] + 1).sum(), np.uint8)
    _spell(self.byte_B, edge_Mx2, len(edge_Mx2), spelled_B)
    return spelled_B.tobytes()


@functools.cache
def token_bytes(spaces: bytes) -> np.ndarray:
  return np.array([byte not in spaces for byte in range(256)], np.uint8)


def scan(data: bytes, spaces: bytes = GAPS) -> Scan:
  """Scans lines that each end in LF, which must be one of `spaces`."""
  byte_B = np.frombuffer(data, np.uint8)
  # Room that is never written is never paged in.
  edge_2N, line_end_L = (np.empty(len(data) + 2, np.int32) for _ in range(2))
  key_N, lines_1 = np.empty(len(data) // 2 + 1, np.uint64), np.empty(1, np.int64)
  given = byte_B, len(data), token_bytes(spaces)
  tokens = _scan(*given, edge_2N, key_N, line_end_L, lines_1)
  edge_Nx2 = edge_2N[: 2 * tokens].reshape(tokens, 2)
  return Scan(byte_B, edge_Nx2, key_N[:tokens], line_end_L[: lines_1[0]])


@inlined
def token_key(byte_B: U8, size: int, start: Int, stop: Int) -> np.uint64:
  """Returns the fingerprint of byte_B[start:stop], taken eight bytes at a time."""
  state = hashing.extend(0, stop - start)
  while stop - start > 8:
    state = hashing.extend(state, load_eight(byte_B, start))
    start += 8
  if start + 8 <= size:
    unused = np.uint64(64 - 8 * (stop - start))
    last = (load_eight(byte_B, start) << unused) >> unused
  else:
    last = np.uint64(0)
    for i in range(start, stop):
      last |= np.uint64(byte_B[i]) << np.uint64(8 * (i - start))
  return hashing.finish(hashing.extend(state, last))


@inlined
def kenlm_key(byte_B: U8, start: Int, stop: Int) -> np.uint64:
  """Returns KenLM's hash of byte_B[start:stop]: Appleby's MurmurHash64A, seed 0."""
  state = np.uint64(stop - start) * _MURMUR
  while stop - start >= 8:
    eight = load_eight(byte_B, start) * _MURMUR
    state = (state ^ ((eight ^ (eight >> _TURN)) * _MURMUR)) * _MURMUR
    start += 8
  if start < stop:
    for i in range(start, stop):
      state ^= np.uint64(byte_B[i]) << np.uint64(8 * (i - start))
    state *= _MURMUR
  state = (state ^ (state >> _TURN)) * _MURMUR
  return state ^ (state >> _TURN)


def kenlm_keys(tokens: Scan) -> np.ndarray:
  key_N = np.empty(len(tokens.edge_Nx2), np.uint64)
  _kenlm_keys(tokens.byte_B, tokens.edge_Nx2, len(key_N), key_N)
  return key_N


@routine
def _kenlm_keys(byte_B: U8, edge_2N: I32, count: int, key_N: U64) -> None:
  for i in range(count):
    key_N[i] = kenlm_key(byte_B, np.int64(edge_2N[2 * i]), np.int64(edge_2N[2 * i + 1]))


@routine
def _scan(
  byte_B: U8,
  size: int,
  inside_256: U8,
  edge_2N: I32,
  key_N: U64,
  line_end_L: I32,
  lines_1: I64,
) -> int:
  # Word lengths defeat branch prediction, so always write and only sometimes advance.
  edges, lines, was_inside = 0, 0, 0
  for i in range(size):
    byte = byte_B[i]
    inside: Any = np.int64(inside_256[byte])
    edge_2N[edges] = i
    edges += inside ^ was_inside
    was_inside = inside
    if byte == _NEWLINE:
      line_end_L[lines] = edges >> 1
      lines += 1
  for i in range(edges >> 1):
    key_N[i] = token_key(byte_B, size, np.int64(edge_2N[2 * i]), edge_2N[2 * i + 1])
  lines_1[0] = lines
  return edges >> 1


@routine
def _spell(byte_B: U8, edge_2M: I32, count: int, spelled_B: U8) -> None:
  size = 0
  for token in range(count):
    for i in range(edge_2M[2 * token], edge_2M[2 * token + 1]):
      spelled_B[size] = byte_B[i]
      size += 1
    spelled_B[size] = _NEWLINE
    size += 1
