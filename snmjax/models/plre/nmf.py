"""Non-negative factorisation of sparse matrices under generalized KL divergence."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Array = Any  # NumPy's on the way in, and JAX's from there on.

_TINY = 1e-30
_IN_BOUNDS = "promise_in_bounds"


class Entries(NamedTuple):
  """A matrix's non-zeros, in C chunks of N that each fit the cache. Padding is 0."""

  row_CxN: Array
  column_CxN: Array
  value_CxN: Array


class Factors(NamedTuple):
  """left @ right.T has I rows, J columns and rank K. A component of zeros stays so."""

  left_IxK: Array
  right_JxK: Array


def step(entries: Entries, factors: Factors, beta: float, parts: int = 1) -> Factors:
  """Takes one EM step. At beta = 1 it never raises gKL(matrix || left @ right.T).

  Each entry is shared among the components in proportion to what they predict for it,
  and both factors are summed from the same shares. The product so has the matrix's row
  and column sums after every step; Lee and Seung's alternating updates have both only
  at convergence. Each column of `right` sums to one.

  The predictions are first raised to `beta`. Below 1 this is tempered EM, which is not
  in the paper: softer shares keep a high rank from fitting noise.

  Each chunk is cut into `parts` that are summed apart, so that devices which hold a
  part each need to meet only once a step.
  """
  factors = jax.tree.map(lambda factor: factor**beta, factors)

  def add_shares(sums: Factors, chunk: Entries) -> tuple[Factors, None]:
    row_N, column_N, value_N = chunk
    left_NxK = factors.left_IxK.at[row_N].get(mode=_IN_BOUNDS)
    share_NxK = left_NxK * factors.right_JxK.at[column_N].get(mode=_IN_BOUNDS)
    share_NxK *= (value_N / jnp.maximum(share_NxK.sum(axis=1), _TINY))[:, None]
    return Factors(
      sums.left_IxK.at[row_N].add(share_NxK, mode=_IN_BOUNDS),
      sums.right_JxK.at[column_N].add(share_NxK, mode=_IN_BOUNDS),
    ), None

  def summed(entries: Entries) -> Factors:
    return jax.lax.scan(add_shares, jax.tree.map(jnp.zeros_like, factors), entries)[0]

  if parts == 1:
    sums = summed(entries)
  else:
    cut = jax.tree.map(lambda x: x.reshape(len(x), parts, -1), entries)
    sums = jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(summed, in_axes=1)(cut))
  total_K = jnp.maximum(sums.right_JxK.sum(axis=0), _TINY)
  return Factors(sums.left_IxK, sums.right_JxK / total_K)


@functools.partial(jax.jit, static_argnums=4)
def factorize(
  entries: Entries, start: Factors, steps: int, beta: float, parts: int = 1
) -> Factors:
  """Factorises a batch of matrices, which lie along the first axis of every array."""

  def one(entries: Entries, start: Factors) -> Factors:
    return jax.lax.fori_loop(
      0, steps, lambda _, now: step(entries, now, beta, parts), start
    )

  return jax.vmap(one)(entries, start)
