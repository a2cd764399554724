"""Perfect hashing: a look-up is two gathers, with no loop and no probing.

A key is two uint32s. The first picks a bucket of about three keys, and the bucket's
`pilot` is the first number that sends them all to free slots (Pibiri and Trani's
PTHash). The host searches for the pilots, and JAX follows them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device import pytrees
from snmjax.device.fingerprints import high_product
from snmjax.device.steps import gather, settled
from snmjax.errors import Error
from snmjax.host import arrays, parallel
from snmjax.host.native import inlined, kernel

_KEYS_PER_BUCKET = 3
_LOAD = 0.8
_PILOTS = 1 << 16
_ODD = np.uint32(0x9E3779B1), np.uint32(0x7FEB352D), np.uint32(0x846CA68B)
_HALF = np.uint64(32)


def spread(x: Any, y: Any) -> Any:
  """Returns uniform uint32s, which for each y differ wherever x does."""
  x = (x + y * _ODD[0]) * _ODD[1]
  return (x ^ (x >> 15)) * _ODD[2]


@inlined
def _slot(first: Any, second: Any, pilot: Any, slots: Any) -> Any:
  """`spread`, twice, as `PerfectHash.find` applies it."""
  x = np.uint32(np.uint32(second + pilot * _ODD[0]) * _ODD[1])
  x = np.uint32((x ^ (x >> np.uint32(15))) * _ODD[2])
  x = np.uint32(np.uint32(first + x * _ODD[0]) * _ODD[1])
  x = np.uint32((x ^ (x >> np.uint32(15))) * _ODD[2])
  return (np.uint64(x) * slots) >> _HALF


@pytrees.pytree
class PerfectHash:
  """Holds K int32s for each key of P sets. Any other key finds another's, or -1s.

  Attributes:
    pilot_B: The uint16 pilot of each bucket.
    entry_SxK: What the key in each slot holds.
    bucket_P: P + 1 offsets: each set has buckets of its own,
    slot_P: and slots.
  """

  pilot_B: Any
  entry_SxK: Any
  bucket_P: Any
  slot_P: Any

  @classmethod
  def of(
    cls, sizes: Sequence[int], width: int, keys: Callable[[int], Sequence[np.ndarray]]
  ) -> "PerfectHash":
    """`keys` gives a set's first halves, which are uniform, its seconds and entries."""
    size_P = np.array(sizes)
    bucket_P = arrays.offsets(size_P // _KEYS_PER_BUCKET + 1)
    slot_P = arrays.offsets(size_P // _LOAD + 16)
    pytrees.require_room(4 * width * int(slot_P[-1]), width * int(slot_P[-1]))
    pilot_B = pytrees.empty((bucket_P[-1],), np.uint16)
    entry_SxK = pytrees.empty((slot_P[-1], width), np.int32)

    def fill(p: int) -> bool:
      own = pilot_B[bucket_P[p] : bucket_P[p + 1]], entry_SxK[slot_P[p] : slot_P[p + 1]]
      first_N, second_N, entry_NxK = keys(p)
      return _place(first_N, second_N, entry_NxK, *own)

    if not all(parallel.run(fill, np.argsort(-size_P).tolist())):
      raise Error("A table of this model repeats a key. Check it with `snmjax info`.")
    return cls(pilot_B, entry_SxK, bucket_P, slot_P)

  def find(
    self, set_: Any, first: jax.Array, second: jax.Array, is_wanted: jax.Array
  ) -> tuple[jax.Array, ...]:
    """Returns each key's K values. Those not wanted all read one slot, at no cost."""

    def read(column: jax.Array, start_P: jax.Array, uniform: jax.Array) -> jax.Array:
      length = jnp.diff(start_P)[set_].astype(jnp.uint32)
      place = start_P[set_] + high_product(uniform, length).astype(jnp.int32)
      return settled(gather(column, settled(jnp.where(is_wanted, place, 0))))

    pilot = read(self.pilot_B, self.bucket_P, first).astype(jnp.uint32)
    entry = read(self.entry_SxK, self.slot_P, spread(first, spread(second, pilot)))
    return jnp.unstack(entry, axis=-1)


@kernel
def _place(
  first_N: np.ndarray,
  second_N: np.ndarray,
  entry_NxK: np.ndarray,
  pilot_B: np.ndarray,
  entry_SxK: np.ndarray,
) -> bool:
  """Seats the buckets, largest first. Returns whether every one found a pilot."""
  buckets, slots = np.uint64(len(pilot_B)), np.uint64(len(entry_SxK))
  start_B = np.zeros(len(pilot_B) + 2, np.uint32)
  for first in first_N:
    start_B[((np.uint64(first) * buckets) >> _HALF) + np.uint64(2)] += 1
  largest = start_B.max()
  for bucket in range(1, len(start_B)):
    start_B[bucket] += start_B[bucket - 1]
  key_Nx3 = np.empty((len(first_N), 3), np.uint32)
  for i, first in enumerate(first_N):
    next_ = ((np.uint64(first) * buckets) >> _HALF) + np.uint64(1)
    at = start_B[next_]
    key_Nx3[at, 0], key_Nx3[at, 1], key_Nx3[at, 2] = first, second_N[i], i
    start_B[next_] += 1

  pilot_B[:], number_S = 0, np.full(len(entry_SxK), -1, np.int32)
  taken_W, slot_K = (
    np.zeros(len(number_S) // 64 + 1, np.uint64),
    np.empty(largest, np.uint64),
  )
  one, six, low = np.uint64(1), np.uint64(6), np.uint64(63)
  for size in range(np.int64(largest), 0, -1):
    for bucket in range(len(pilot_B)):
      start = np.int64(start_B[bucket])
      if start_B[bucket + 1] - start != size:
        continue
      pilot, seated = -1, 0
      while seated < size:
        for k in range(seated):
          taken_W[slot_K[k] >> six] ^= one << (slot_K[k] & low)
        pilot, seated = pilot + 1, 0
        if pilot == _PILOTS:
          return False
        # Most pilots fail, and testing all keys at once has one branch to mispredict.
        clash = np.uint64(0)
        for k in range(size):
          key = np.uint64(start + k)
          slot_K[k] = _slot(key_Nx3[key, 0], key_Nx3[key, 1], np.uint32(pilot), slots)
          clash |= taken_W[slot_K[k] >> six] >> (slot_K[k] & low)
        while seated < size and not clash & one:
          slot = slot_K[seated]
          clash = taken_W[slot >> six] >> (slot & low)
          taken_W[slot >> six] |= one << (slot & low)
          seated += not clash & one
      pilot_B[bucket] = pilot
      for k in range(size):
        number_S[slot_K[k]] = key_Nx3[start + k, 2]
  for slot, number in enumerate(number_S):
    for k in range(entry_SxK.shape[1]):
      entry_SxK[slot, k] = entry_NxK[number, k] if number >= 0 else -1
  return True
