"""Sparse optimiser steps, against optax on the whole table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from snmjax.models import sparse_update


@pytest.mark.parametrize("size", [8, 50], ids=["small table", "large table"])
@pytest.mark.parametrize(
  "optimizer",
  [optax.adagrad(0.1, 1.0, eps=0), optax.sgd(optax.linear_schedule(0.5, 0.1, 4))],
  ids=["adagrad", "scheduled sgd"],
)
def test_matches_dense_optax(optimizer, size):
  rng = np.random.default_rng(0)
  weight_K = jnp.asarray(rng.normal(size=size), jnp.float32)
  state, moments = sparse_update.init(optimizer, weight_K), optimizer.init(weight_K)
  step = jax.jit(functools.partial(sparse_update.step, optimizer))
  for _ in range(4):
    slot_N, gradient_N = rng.integers(size, size=30), rng.normal(size=30)
    state = step(state, slot_N, gradient_N)
    gradient_K = jnp.asarray(np.bincount(slot_N, gradient_N, size))
    update_K, moments = optimizer.update(gradient_K, moments)
    weight_K += update_K
    np.testing.assert_allclose(state.weight_K, weight_K, atol=1e-5)
    assert not state.scratch_K.any()
