"""Hashing in jitted code, in 32 bits: JAX has no 64 unless the user turns them on."""

import jax
import jax.numpy as jnp


def mix(x: jax.Array) -> jax.Array:
  """Scrambles uint32s."""
  x = (x ^ (x >> 16)) * jnp.uint32(0x7FEB352D)
  x = (x ^ (x >> 15)) * jnp.uint32(0x846CA68B)
  return x ^ (x >> 16)


def conjoin(left: jax.Array, right: jax.Array) -> jax.Array:
  """Returns the hash of an ordered pair."""
  return mix(left * jnp.uint32(0x9E3779B1) + right)


def dropout(x: jax.Array, share: float | jax.Array, salt: jax.Array) -> jax.Array:
  """Zeroes a share of x. On a CPU, this is several times cheaper than jax.random."""
  noise = mix(jnp.arange(x.size, dtype=jnp.uint32) + salt).reshape(x.shape)
  return x * ((noise >= jnp.uint32(share * 2.0**32)) / (1 - share))
