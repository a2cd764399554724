"""The adjustment function A(f, w) = theta . h(f, w), by pure functional hashing."""

import functools
import zlib

import jax
import jax.numpy as jnp

from snmjax.models.device_hashing import conjoin
from snmjax.models.snm.metafeatures import META_FEATURES, MetaSet

# exp(A) then stays positive and finite in float32, whatever the learning rate.
_LARGEST_ADJUSTMENT = 30.0


def buckets(count_C: jax.Array) -> tuple[jax.Array, jax.Array]:
  """Returns floor(log2 count), and the fraction that the floor loses."""
  # A float32 log2 rounds 2**24 - 1 up a bucket; counting bits is exact.
  floor_C = 31 - jax.lax.clz(count_C)
  return floor_C, jnp.log2(count_C / (jnp.uint32(1) << floor_C))


def _elementary(
  name: str, value_C: jax.Array, two_buckets: bool
) -> list[tuple[jax.Array, jax.Array]]:
  salt = jnp.uint32(zlib.crc32(name.encode()))
  one_C = jnp.ones(len(value_C), jnp.float32)
  if not META_FEATURES[name].is_count:
    return [(conjoin(salt, value_C), one_C)]
  floor_C, fraction_C = buckets(value_C)
  if not two_buckets:
    return [(conjoin(salt, floor_C), one_C)]
  # The papers' pseudo-code gives both buckets weight 0 at a power of two.
  return [
    (conjoin(salt, floor_C), 1 - fraction_C),
    (conjoin(salt, floor_C + 1), fraction_C),
  ]


def extract(meta: MetaSet, value_CxM: jax.Array) -> tuple[jax.Array, jax.Array]:
  """Returns the slot in theta and the weight of each cell's H meta-features."""
  found: list[tuple[jax.Array, jax.Array]] = []
  for group in meta.groups:
    new = [
      pair
      for name in group
      for pair in _elementary(
        name, value_CxM[:, meta.names.index(name)], meta.two_buckets
      )
    ]
    found += new + [(conjoin(h, g), v * w) for h, v in found for g, w in new]
  hash_HxC, weight_HxC = map(jnp.stack, zip(*found, strict=True))
  return (hash_HxC % jnp.uint32(meta.table_size)).astype(jnp.int32), weight_HxC


def adjustments(
  theta_K: jax.Array, slot_HxC: jax.Array, weight_HxC: jax.Array
) -> jax.Array:
  # On a CPU, XLA's own sum over a short leading axis is ten times slower.
  return functools.reduce(jnp.add, theta_K[slot_HxC] * weight_HxC)


def scale(adjustment_C: jax.Array) -> jax.Array:
  """Returns exp(A), the factor on a link's relative frequency (Pelemans, Eq. 9)."""
  return jnp.exp(jnp.clip(adjustment_C, -_LARGEST_ADJUSTMENT, _LARGEST_ADJUSTMENT))


@functools.partial(jax.jit, static_argnums=0)
def cell_scales(meta: MetaSet, theta_K: jax.Array, value_CxM: jax.Array) -> jax.Array:
  slot_HxC, weight_HxC = extract(meta, value_CxM)
  return scale(adjustments(theta_K, slot_HxC, weight_HxC))
