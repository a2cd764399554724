"""MaxEnt connections from n-grams straight to the output (Mikolov's RNNME).

Each of an event's K contexts hashes to a window of a table of S weights, which holds
a weight for every class. Hashed with a class, it finds a window of a second table, with
a weight for every place of that class.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from snmjax.models.device_hashing import conjoin


class ByFactor(NamedTuple):
  """Tables, keys or logits: one array for each factor of the output."""

  classes: jax.Array
  members: jax.Array


def context_keys(context_NxK: jax.Array) -> jax.Array:
  """Returns the hashes of the last word, of the last two, and so on."""
  word_KxN = context_NxK.T.astype(jnp.uint32)
  keys = itertools.accumulate(word_KxN, conjoin, initial=jnp.ones_like(word_KxN[0]))
  return jnp.stack(list(keys)[1:], axis=1)


def member_keys(key_NxK: jax.Array, class_N: jax.Array) -> jax.Array:
  return conjoin(~key_NxK, class_N.astype(jnp.uint32)[:, None])


def _starts(weight_S: jax.Array, key_N: jax.Array, width: int) -> jax.Array:
  return (key_N % jnp.uint32(len(weight_S) - width + 1)).astype(jnp.int32)[:, None]


def read(weight_S: jax.Array, key_NxK: jax.Array, width: int) -> jax.Array:
  """Returns the sum of each event's windows. An empty table gives zeros."""
  total_NxW = jnp.zeros((len(key_NxK), width))
  axes = jax.lax.GatherDimensionNumbers((1,), (), (0,))
  for key_N in key_NxK.T if len(weight_S) else ():
    start_Nx1 = _starts(weight_S, key_N, width)
    total_NxW += jax.lax.gather(weight_S, start_Nx1, axes, (width,))
  return total_NxW


def add(weight_S: jax.Array, key_NxK: jax.Array, change_NxW: jax.Array) -> jax.Array:
  """Adds to each event's windows, and touches no other weight."""
  axes = jax.lax.ScatterDimensionNumbers((1,), (), (0,))
  for key_N in key_NxK.T if len(weight_S) else ():
    start_Nx1 = _starts(weight_S, key_N, change_NxW.shape[1])
    weight_S = jax.lax.scatter_add(weight_S, start_Nx1, change_NxW, axes)
  return weight_S
