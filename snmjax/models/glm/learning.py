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
from snmjax.models.glm import buckets, lattice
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


def log_probs(log_PxBxO: jax.Array, found: Lookups, size: int) -> jax.Array:
  """Returns `model.Glm`'s ln P(w | h), computing patterns of one length at a time."""
  # S patterns have each length J, and each falls back on J of the length before.
  patterns, words = len(log_PxBxO), log_PxBxO.shape[2] - 2
  weight_PxNxO = jnp.exp(log_PxBxO)[np.arange(patterns)[:, None], found.bucket_PxN]
  passed_PxN = weight_PxNxO[..., 0] * found.leftover_PxN
  scale_PxN = 1 / (1 - found.leftover_PxN + passed_PxN)
  own_PxN, passed_PxN = found.share_PxN * scale_PxN, passed_PxN * scale_PxN

  holds_PxK = lattice.holds(words)
  bits_S = np.zeros(1, int)
  prob_SxN = own_PxN[:1] + passed_PxN[:1] / size
  prob_N = prob_SxN[0]
  for length in range(1, words + 1):
    shorter_S, bits_S = bits_S, np.flatnonzero(holds_PxK.sum(axis=1) == length)
    k_SxJ = np.nonzero(holds_PxK[bits_S])[1].reshape(-1, length)
    lower_SxJ = bits_S[:, None] ^ (1 << k_SxJ)
    weight_SxJxN = (
      weight_PxNxO[bits_S[:, None], :, 2 + k_SxJ] * weight_PxNxO[lower_SxJ, :, 1]
    )
    lower_SxJxN = prob_SxN[np.searchsorted(shorter_S, lower_SxJ)]
    mean_SxN = (weight_SxJxN * lower_SxJxN).sum(axis=1) / weight_SxJxN.sum(axis=1)
    prob_SxN = own_PxN[bits_S] + passed_PxN[bits_S] * mean_SxN
    prob_N = jnp.where(found.first_N == bits_S[0], prob_SxN[0], prob_N)
  return jnp.log(prob_N)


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
