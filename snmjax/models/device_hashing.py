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
