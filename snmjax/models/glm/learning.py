"""Learns the generalized LM's weights, by pattern and by count, on held-out text."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.errors import Error
from snmjax.host import arrays
from snmjax.models.glm import buckets
from snmjax.models.glm.definition import log_probs
from snmjax.models.glm.model import Lookups, Routing

_MOST_LOG = 20.0  # Keeps every weight, and every product of two, within float32.


def log_weights(theta_PxFxO: jax.Array, start_PxK: jax.Array) -> jax.Array:
  """Returns the logs of O = 2 + K weights by pattern and bucket: odds, pull, drops.

  Each is linear in the bucket's F features. The last of the P + 1 blocks of theta is
  shared by all patterns, which lets a short text teach them all.
  """
  log_PxBxO = jnp.matmul(buckets.features(), theta_PxFxO[:-1] + theta_PxFxO[-1])
  log_PxBxO += jnp.pad(start_PxK, ((0, 0), (2, 0)))[:, None]
  return log_PxBxO.clip(-_MOST_LOG, _MOST_LOG)


class Schedule(NamedTuple):
  steps: int
  learning_rate: float

  def optimizer(self) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(self.learning_rate, self.steps))


@functools.partial(jax.jit, static_argnums=0)
def step(
  settings: Schedule,
  theta_PxFxO: jax.Array,
  state: optax.OptState,
  start_PxK: jax.Array,
  batch: Lookups,
  size: int,
  l2: float,
) -> tuple[optax.Params, optax.OptState]:
  def loss(theta_PxFxO: jax.Array) -> jax.Array:
    log_prob_N = log_probs(log_weights(theta_PxFxO, start_PxK), batch, size)
    return l2 / 2 * jnp.square(theta_PxFxO).sum() - log_prob_N.mean()

  updates, state = settings.optimizer().update(jax.grad(loss)(theta_PxFxO), state)
  return optax.apply_updates(theta_PxFxO, updates), state


def learn(
  found: Lookups, start: Routing, size: int, fit: ConfigDict, seed: int
) -> Routing:
  """Returns the most probable weights under a Gaussian prior around `start`."""
  patterns, _, words = start.drop_PxBxK.shape
  start_PxK = np.log(start.drop_PxBxK[:, 0])
  theta = np.zeros((patterns + 1, buckets.features().shape[1], words + 2), np.float32)
  settings = Schedule(fit.steps, fit.learning_rate)
  state = jax.jit(settings.optimizer().init)(theta)
  events = len(found.first_N)
  order_N = np.random.default_rng(seed).permutation(events)
  place_N = np.arange(min(fit.batch_size, events))
  for done in progress.track(range(fit.steps), "Weighing", "batch"):
    at_N = order_N[(done * len(place_N) + place_N) % events]
    batch = Lookups(*(column.take(at_N, axis=-1) for column in found))
    theta, state = step(settings, theta, state, start_PxK, batch, size, fit.l2 / events)
  weight_PxBxO = np.exp(np.asarray(jax.jit(log_weights)(theta, start_PxK)))
  if not np.isfinite(weight_PxBxO).all():
    raise Error("Training diverged. Lower config.fit.learning_rate.")
  parts = weight_PxBxO[..., 0], weight_PxBxO[..., 2:], weight_PxBxO[..., 1]
  return Routing(*(arrays.frozen(part.copy()) for part in parts))
