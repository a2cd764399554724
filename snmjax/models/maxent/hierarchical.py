"""Trains the exact softmax of nested n-grams on the whole text at once, by L-BFGS.

The likelihood needs only the counts and `nesting`'s recursion, so one gradient costs a
few passes over the links, whatever the size of the vocabulary.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from ml_collections import ConfigDict

from snmjax.models.maxent.losses import Penalty
from snmjax.models.maxent.problem import Problem, Weights

OPTIMIZER = "lbfgs"
STEPS_PER_EPOCH = 15

_LBFGS = optax.lbfgs(
  memory_size=4,
  linesearch=optax.scale_by_backtracking_linesearch(
    8, decrease_factor=0.3, increase_factor=100.0, store_grad=True
  ),
)


class NestedOrder(NamedTuple):
  """The R rows and L links of one order above the first."""

  parent_R: jax.Array
  total_R: jax.Array
  parent_L: jax.Array
  row_L: jax.Array


class Statistics(NamedTuple):
  """All that the likelihood needs of the text."""

  log_unigram_V: jax.Array
  count_K: jax.Array
  orders: list[NestedOrder]


class LbfgsState(NamedTuple):
  weights: Weights


def statistics(problem: Problem) -> Statistics:
  assert problem.parents is not None
  orders = [
    NestedOrder(*map(jnp.asarray, (up.row_R, total_R, up.link_L, table.row_of_links())))
    for up, total_R, table in zip(
      problem.parents, problem.total_by_table[1:], problem.tables[1:], strict=True
    )
  ]
  count_K = jnp.asarray(problem.count_K, jnp.float32)
  return Statistics(jnp.asarray(problem.log_unigram_V), count_K, orders)


def text_loss(weights: Weights, counted: Statistics) -> jax.Array:
  """Returns -ln P(text), less its value at the start.

  An event's ln Z is that of the unigrams plus ln Z(h) / Z(h') for each active row h.
  """
  unigram_V, link_K = weights
  first, count_V = len(unigram_V), counted.count_K[: len(unigram_V)]
  score_L = jnp.exp(unigram_V + counted.log_unigram_V)
  z_R = score_L.sum(keepdims=True)
  value = jnp.sum(count_V * (jnp.log(z_R) - unigram_V))
  for order in counted.orders:
    slots = slice(first, first := first + len(order.row_L))
    weight_L, before_L = link_K[slots], score_L[order.parent_L]
    change_L, z_R = before_L * jnp.expm1(weight_L), z_R[order.parent_R]
    change_R = jax.ops.segment_sum(
      change_L, order.row_L, len(z_R), indices_are_sorted=True
    )
    value += jnp.sum(order.total_R * jnp.log1p(change_R / z_R))
    value -= jnp.sum(weight_L * counted.count_K[slots])
    score_L, z_R = before_L + change_L, z_R + change_R
  return value


@jax.jit
def _descend(weights: Weights, counted: Statistics, penalty: Penalty) -> Weights:
  """Takes an epoch's steps, in units that give each weight a like curvature."""

  def unit(count_N: jax.Array, slope_N: jax.Array) -> jax.Array:
    # The curvature is the link's expected count, which is on its way to the count.
    return jax.lax.rsqrt(count_N + jnp.maximum(slope_N, 0) + penalty.l2)

  counts = Weights(counted.count_K[: len(weights.unigram_V)], counted.count_K)
  units = jax.tree.map(unit, counts, jax.grad(text_loss)(weights, counted))

  def moved(by: Weights) -> Weights:
    return jax.tree.map(lambda start, x, unit: start + x * unit, weights, by, units)

  def value_of(by: Weights) -> jax.Array:
    point = moved(by)
    return text_loss(point, counted) + penalty.total(point.link_K)

  def step(_: int, carry: tuple) -> tuple:
    by, state = carry
    value, slope = optax.value_and_grad_from_state(value_of)(by, state=state)
    update, state = _LBFGS.update(
      slope, state, by, value=value, grad=slope, value_fn=value_of
    )
    return optax.apply_updates(by, update), state

  still = optax.tree.zeros_like(weights)
  by, _ = jax.lax.fori_loop(0, STEPS_PER_EPOCH, step, (still, _LBFGS.init(still)))
  return moved(by)


@dataclasses.dataclass(frozen=True)
class LbfgsTrainer:
  """A pair of pure functions over a `LbfgsState`. It can be pickled."""

  problem: Problem
  config: ConfigDict

  def init(self) -> LbfgsState:
    return LbfgsState(self.problem.zero_weights())

  def epoch(self, state: LbfgsState, shard: range, seed: int) -> LbfgsState:
    """Returns the state after some steps. The shard must be the whole text."""
    del seed  # Nothing is sampled.
    assert len(shard) == len(self.problem.text)
    penalty = Penalty(**self.config.penalty)
    return LbfgsState(_descend(state.weights, statistics(self.problem), penalty))
