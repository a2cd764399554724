"""The two hashes of KenLM's files: of a word's bytes, and of an n-gram's ids."""

from typing import Any

import numpy as np

from snmjax.host.arguments import I32, U8, U64
from snmjax.host.native import Int, inlined, load_eight, routine
from snmjax.text.scanner import Scan

_MURMUR, _TURN = np.uint64(0xC6A4A7935BD1E995), np.uint64(47)
_OF_SUFFIX, _OF_WORD = np.uint64(8978948897894561157), np.uint64(17894857484156487943)


@inlined
def word_key(byte_B: U8, start: Int, stop: Int) -> np.uint64:
  """Returns Austin Appleby's MurmurHash64A of byte_B[start:stop], with seed 0."""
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


def word_keys(tokens: Scan) -> np.ndarray:
  key_N = np.empty(len(tokens.edge_Nx2), np.uint64)
  edge_Nx2 = np.ascontiguousarray(tokens.edge_Nx2, np.int32)
  _word_keys(tokens.byte_B, edge_Nx2, len(key_N), key_N)
  return key_N


@routine
def _word_keys(byte_B: U8, edge_2N: I32, count: int, key_N: U64) -> None:
  for i in range(count):
    key_N[i] = word_key(byte_B, np.int64(edge_2N[2 * i]), np.int64(edge_2N[2 * i + 1]))


@inlined
def prepend(key: Any, word: Int) -> np.uint64:
  """Returns an n-gram's key from its suffix's. That of a 1-gram is its id."""
  return (np.uint64(key) * _OF_SUFFIX) ^ (np.uint64(word + 1) * _OF_WORD)
