"""64-bit fingerprints, and a hash table that numbers them.

A fingerprint stands for the thing that it was taken of: two different things share
one with probability 2**-63. Saved models hold fingerprints, so these functions are
part of the file format. No key is 0, which marks an empty slot.
"""

from typing import Any

import numpy as np

from snmjax.host.native import inlined, kernel, prefetch

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SCRAMBLE = np.uint64(0xD6E8FEB86659FD93)
_HALF = np.uint64(32)


@inlined
def extend(state: Any, value: Any) -> np.uint64:
  """Returns the state of a fingerprint after one more integer."""
  mixed = (np.uint64(state) + np.uint64(value) + np.uint64(1)) * _GOLDEN
  return mixed ^ (mixed >> _HALF)


@inlined
def finish(state: Any) -> np.uint64:
  """Returns the key for a state: never 0, and uniform in its top bits."""
  mixed = np.uint64(state) * _SCRAMBLE
  return ((mixed ^ (mixed >> _HALF)) * _SCRAMBLE) | np.uint64(1)


@kernel
def extend_each(state_N: np.ndarray, value_N: np.ndarray) -> None:
  for i in range(len(state_N)):
    state_N[i] = extend(state_N[i], value_N[i])


@kernel
def finish_each(state_N: np.ndarray) -> None:
  for i in range(len(state_N)):
    state_N[i] = finish(state_N[i])


def fingerprint(*columns: np.ndarray, seed: int = 0) -> np.ndarray:
  """Returns one key for each tuple that the integer columns hold."""
  state_N = np.full(len(columns[0]), seed, np.uint64)
  for column in columns:
    extend_each(state_N, column.astype(np.uint64))
  finish_each(state_N)
  return state_N


@inlined
def slot_of(slot_Sx2: np.ndarray, key: Any) -> np.uint64:
  """Returns the slot that holds `key`, or the empty one where it belongs."""
  mask = np.uint64(len(slot_Sx2) - 1)
  slot = (key >> _HALF) & mask
  for _ in range(len(slot_Sx2)):
    if slot_Sx2[slot, 0] == key or slot_Sx2[slot, 0] == 0:
      break
    slot = (slot + np.uint64(1)) & mask
  return slot


@kernel
def find(slot_Sx2: np.ndarray, key_N: np.ndarray) -> np.ndarray:
  """Returns the number that a `Numbering`'s slots give each key, or -1."""
  number_N = np.empty(len(key_N), np.int32)
  for i in range(len(key_N)):
    slot = slot_of(slot_Sx2, key_N[i])
    number_N[i] = np.int64(slot_Sx2[slot, 1]) if slot_Sx2[slot, 0] else -1
  return number_N


@kernel
def _insert(
  slot_Sx2: np.ndarray,
  size: int,
  key_N: np.ndarray,
  number_N: np.ndarray,
  first_N: np.ndarray,
  start: int,
) -> tuple[int, int]:
  """Numbers keys from `start` until half of the slots are full."""
  mask, added = np.uint64(len(slot_Sx2) - 1), 0
  for i in range(start, len(key_N)):
    ahead = key_N[min(i + 12, len(key_N) - 1)]
    prefetch(slot_Sx2, 2 * np.int64((ahead >> _HALF) & mask))
    slot = slot_of(slot_Sx2, key_N[i])
    if slot_Sx2[slot, 0] == 0:
      if 2 * (size + added) >= len(slot_Sx2):
        return i, added
      slot_Sx2[slot, 0], slot_Sx2[slot, 1] = key_N[i], size + added
      first_N[added] = i
      added += 1
    number_N[i] = slot_Sx2[slot, 1]
  return len(key_N), added


@kernel
def _move(old_Sx2: np.ndarray, new_Sx2: np.ndarray) -> None:
  for old in range(len(old_Sx2)):
    if old_Sx2[old, 0]:
      new = slot_of(new_Sx2, old_Sx2[old, 0])
      new_Sx2[new, 0], new_Sx2[new, 1] = old_Sx2[old, 0], old_Sx2[old, 1]


class Numbering:
  """Gives keys the numbers 0, 1, 2, ... in the order of their first appearance."""

  def __init__(self, expected: int = 0) -> None:
    self.slot_Sx2 = np.zeros((2 << expected.bit_length(), 2), np.uint64)
    self.size = 0

  def add(self, key_N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each key's number, and where in key_N each new key first stands."""
    number_N, first_N = np.empty(len(key_N), np.int32), np.empty(len(key_N), np.int64)
    done, before = 0, self.size
    while True:
      free_N = first_N[self.size - before :]
      done, added = _insert(self.slot_Sx2, self.size, key_N, number_N, free_N, done)
      self.size += added
      if done == len(key_N):
        return number_N, first_N[: self.size - before]
      larger_Sx2 = np.zeros((4 * len(self.slot_Sx2), 2), np.uint64)
      _move(self.slot_Sx2, larger_Sx2)
      self.slot_Sx2 = larger_Sx2


def factorize(key_N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """Returns each key's number and each number's first index: np.unique, unsorted."""
  return Numbering(min(len(key_N), 2**15 - 1)).add(key_N)


class Sieve:
  """Lets some keys through, and about 3% of the others. It fits in the cache."""

  def __init__(self, key_N: np.ndarray) -> None:
    self._shift = np.uint64(64 - (32 * len(key_N) + 63).bit_length())
    bit_B = np.zeros(1 << (64 - int(self._shift)), bool)
    bit_B[key_N >> self._shift] = True
    self._byte_B = np.packbits(bit_B, bitorder="little")

  def sift(
    self, item_N: np.ndarray, key_N: np.ndarray
  ) -> tuple[np.ndarray, np.ndarray]:
    """Returns the items and keys that pass."""
    return _sift(self._byte_B, self._shift, item_N, key_N)


@kernel
def _sift(
  byte_B: np.ndarray, shift: Any, item_N: np.ndarray, key_N: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
  item_M, key_M, size = np.empty_like(item_N), np.empty_like(key_N), np.uint64(0)
  for i in range(len(key_N)):
    bit = key_N[i] >> shift
    item_M[size], key_M[size] = item_N[i], key_N[i]
    size += (
      np.uint64(byte_B[bit >> np.uint64(3)]) >> (bit & np.uint64(7))
    ) & np.uint64(1)
  return item_M[: np.int64(size)], key_M[: np.int64(size)]
