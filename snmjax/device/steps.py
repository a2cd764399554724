"""Gathers, and a way to keep XLA from fusing the steps between them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def gather(column: jax.Array, index: jax.Array) -> jax.Array:
  """Returns column[index], where an index out of range reads the nearest end."""
  if not len(column):
    return jnp.zeros((*index.shape, *column.shape[1:]), column.dtype)
  return column.at[index].get(mode="clip", wrap_negative_indices=False)


def take(value_X: jax.Array, index: jax.Array, absent: Any = 0) -> jax.Array:
  """Returns the value of each row or link, and `absent` where there is none."""
  is_found = (index >= 0).reshape(*index.shape, *[1] * (value_X.ndim - 1))
  return jnp.where(is_found, settled(gather(value_X, index)), absent)


@jax.jit
def settled(x: jax.Array) -> jax.Array:
  """Returns x, having made a CPU write it out.

  XLA would otherwise compute a hash anew in each loop that uses it, and with it every
  gather that it came from. Short loops are vectorised, overlap their cache misses and
  compile sooner. It drops `optimization_barrier` before fusing, but not a scatter.
  """

  def add_nothing(x: jax.Array) -> jax.Array:
    return x.at[(np.zeros(2, np.int32),) * x.ndim].add(np.zeros(2, x.dtype))

  if not x.size:
    return x
  return jax.lax.platform_dependent(x, cpu=add_nothing, default=lambda x: x)
