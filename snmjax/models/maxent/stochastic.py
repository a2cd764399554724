"""Trains a softmax by sparse steps of SGD or AdaGrad on shuffled batches."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.host import parallel
from snmjax.models import sparse_update
from snmjax.models.maxent import candidates, losses
from snmjax.models.maxent.problem import Problem, Weights
from snmjax.models.sparse_update import SparseState
from snmjax.runtime import devices

OPTIMIZERS = ("adagrad", "sgd")

_CELLS_AT_ONCE = 1 << 19  # Candidates that one call looks up and trains on.
# A short text gets smaller batches: a few long steps would overshoot and never settle.
_LEAST_STEPS = 100
# AdaGrad's first step is the whole learning rate, at every order of an n-gram at once.
_LONGEST_STEP = 1.0


class StochasticState(NamedTuple):
  weights: Weights
  moments: tuple[optax.OptState, optax.OptState]  # One for each array of weights.
  epochs: jax.Array  # How many are done, which sets the learning rate.


class Terms(NamedTuple):
  """What a gradient depends on besides the weights and the batch.

  Attributes:
    penalty: On the links' weights.
    first_skip_slot: Where the skip-grams' weights start.
    skip_value: The value of their features.
    prior_V: What an outcome adds to its logit. Under unigram noise nothing does, since
      ln Q cancels the log-unigram start.
  """

  penalty: losses.Penalty
  first_skip_slot: int
  skip_value: float
  prior_V: np.ndarray | None


def gradient(
  loss: losses.Loss, terms: Terms, weights: Weights, batch: candidates.Batches
) -> tuple[jax.Array, jax.Array]:
  """Returns one batch's summed gradient as terms: by its M candidates, and by hit.

  Each occurrence of a link bears an equal share of its penalty, so an epoch applies it
  once and no step touches a weight that its batch does not use. The share is scaled by
  the pull on the target, which is 1 under the exact softmax. In the sampled losses the
  pull fades for a rare word, which the noise seldom rivals, and the penalty fades too.
  """
  outcome_BxC, is_event_B, cell_H, slot_H, share_H = batch
  weight_H, prior_V = weights.link_K[slot_H], terms.prior_V
  value_H = jnp.where(slot_H < terms.first_skip_slot, 1, terms.skip_value)
  unigram_V = weights.unigram_V if prior_V is None else weights.unigram_V + prior_V
  logit_M = unigram_V.at[outcome_BxC.ravel()].get(mode="fill", fill_value=-jnp.inf)
  logit_BxC = logit_M.at[cell_H].add(value_H * weight_H).reshape(outcome_BxC.shape)
  slope_M = jax.grad(lambda logit: loss(logit) @ is_event_B)(logit_BxC).ravel()
  slope_H = slope_M.at[cell_H].get(mode="fill", fill_value=0)
  return slope_M, slope_H * (
    value_H - share_H * jax.grad(terms.penalty.total)(weight_H)
  )


def _optimizer(
  name: str, rate: float | jax.Array, accumulator: float
) -> optax.GradientTransformation:
  if name == "sgd":
    return optax.sgd(rate)
  return optax.chain(optax.adagrad(rate, accumulator, eps=0), optax.clip(_LONGEST_STEP))


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnames="sparse")
def _steps(
  loss: losses.Loss,
  name: str,
  rate: jax.Array,
  terms: Terms,
  sparse: tuple[SparseState, SparseState],
  batches: candidates.Batches,
) -> tuple[SparseState, SparseState]:
  optimizer = _optimizer(name, rate, 0.0)  # Only `init` reads the accumulator.

  def step(sparse: tuple[SparseState, SparseState], batch: candidates.Batches) -> tuple:
    unigrams, links = sparse
    outcome_BxC, _, _, slot_H, _ = map(jnp.asarray, batch)
    weights = Weights(unigrams.weight_K, links.weight_K)
    slope_M, slope_H = gradient(loss, terms, weights, batch)
    return (
      sparse_update.step(optimizer, unigrams, outcome_BxC.ravel(), slope_M),
      sparse_update.step(optimizer, links, slot_H, slope_H),
    ), None

  return jax.lax.scan(step, sparse, batches)[0]


@dataclasses.dataclass(frozen=True)
class StochasticTrainer:
  """A pair of pure functions over a `StochasticState`. It can be pickled."""

  problem: Problem
  config: ConfigDict
  optimizer: str

  def init(self) -> StochasticState:
    weights = self.problem.zero_weights()
    optimizer = _optimizer(self.optimizer, 0.0, self.config.fit.accumulator)
    moments = optimizer.init(weights.unigram_V), optimizer.init(weights.link_K)
    return StochasticState(weights, moments, jnp.zeros((), jnp.float32))

  def epoch(self, state: StochasticState, shard: range, seed: int) -> StochasticState:
    """Returns the state after one shuffled pass over a span of the text."""
    problem, fit, rng = self.problem, self.config.fit, np.random.default_rng(seed)
    event_T = shard.start + rng.permutation(len(shard))
    if fit.loss == losses.EXACT:
      bands, prior_V = candidates.whole_groups(problem, event_T), problem.log_unigram_V
    else:
      noise = candidates.unigram_noise(problem, fit.samples, rng)
      bands, prior_V = iter([(noise, event_T)]), None
    penalty = losses.Penalty(**self.config.penalty)
    terms = Terms(penalty, problem.first_skip_slot, problem.skip_value, prior_V)

    weights, moments, epochs = jax.tree.map(jnp.array, state)  # Copies to donate.
    sparse = tuple(map(SparseState, weights, moments, problem.zero_weights()))
    loss, rate = losses.LOSSES[fit.loss], fit.learning_rate * fit.decay**epochs
    for draw, event_N in bands:
      for batches in self._batches(draw, event_N, seed):
        # Waiting keeps batches from piling up in JAX's queue.
        sparse = jax.block_until_ready(
          _steps(
            loss, self.optimizer, rate, terms, sparse, devices.split(batches, axis=1)
          )
        )
    unigrams, links = sparse
    return StochasticState(
      Weights(unigrams.weight_K, links.weight_K),
      (unigrams.optimizer, links.optimizer),
      epochs + 1,
    )

  def _batches(
    self, draw: candidates.Draw, event_T: np.ndarray, seed: int
  ) -> Iterator[candidates.Batches]:
    """Looks the events' candidates up on threads that run ahead of the steps."""
    problem, events = self.problem, len(event_T)

    def drawn(chunk: range) -> tuple[np.ndarray, np.ndarray]:
      event_N = event_T[chunk.start : chunk.stop]
      rng = np.random.default_rng([seed, 1, chunk.start])
      return event_N, draw(problem.targets(problem.text, event_N), rng)

    _, outcome_1xC = drawn(range(1))
    most = max(1, _CELLS_AT_ONCE // outcome_1xC.size)
    size = min(self.config.fit.batch_size, -(-events // _LEAST_STEPS), most)
    steps = min(most // size, -(-events // size))
    chunks = parallel.spans(range(events), steps * size)
    ready = parallel.imap(
      lambda chunk: candidates.look_up(problem, *drawn(chunk), steps, size), chunks
    )
    return progress.track(ready, "Training", "chunk", len(chunks))
