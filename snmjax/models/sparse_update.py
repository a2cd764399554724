"""Optimiser steps that touch only the weights that a batch uses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax


class SparseState(NamedTuple):
  """K weights, their optimiser's state, and scratch space, zero between steps."""

  weight_K: jax.Array
  optimizer: optax.OptState
  scratch_K: jax.Array


def init(optimizer: optax.GradientTransformation, weight_K: jax.Array) -> SparseState:
  return SparseState(weight_K, optimizer.init(weight_K), jnp.zeros_like(weight_K))


def step(
  optimizer: optax.GradientTransformation,
  state: SparseState,
  slot_N: jax.Array,
  gradient_N: jax.Array,
) -> SparseState:
  """Descends a gradient given as N terms, of which several may share a slot.

  The optimiser must treat each weight alone and leave it be at zero gradient, as SGD
  and AdaGrad do. Donate `state` to the jitted caller, or each step copies the table.
  """
  summed_K = state.scratch_K.at[slot_N].add(gradient_N)
  if len(summed_K) <= len(slot_N):  # A pass over the table is cheaper than gathering.
    update_K, moments = optimizer.update(summed_K, state.optimizer, state.weight_K)
    return SparseState(state.weight_K + update_K, moments, jnp.zeros_like(summed_K))

  summed_N, weight_N = summed_K[slot_N], state.weight_K[slot_N]
  gathered = jax.tree.map(lambda x: x[slot_N] if x.ndim else x, state.optimizer)
  update_N, gathered = optimizer.update(summed_N, gathered, weight_N)
  # Terms that share a slot computed the same value, so the order of writes is moot.
  return SparseState(
    state.weight_K.at[slot_N].set(weight_N + update_N),
    jax.tree.map(
      lambda whole, part: whole.at[slot_N].set(part) if whole.ndim else part,
      state.optimizer,
      gathered,
    ),
    # Deriving the zeros from the gather orders the two, which spares XLA a copy.
    summed_K.at[slot_N].set(summed_N * 0),
  )
