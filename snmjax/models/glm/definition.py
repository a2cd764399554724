"""The generalized LM in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import joined, pytree
from snmjax.device.steps import take
from snmjax.device.tables import Tables
from snmjax.models.glm import buckets, lattice
from snmjax.models.glm.model import Glm, Lookups
from snmjax.runtime.run import Run


def log_probs(log_PxBxO: jax.Array, found: Lookups, size: int) -> jax.Array:
  """P(w | h) = (u(h, w) + o gamma(h) Q(w | h)) / (1 - gamma(h) + o gamma(h)).

  Q is a weighted mean of P(w | h without word k). With odds o = 1 and equal weights,
  this is Pickhardt et al.'s Eq. 4 and 5.

  Args:
    log_PxBxO: The logs of O = 2 + K weights by pattern and bucket: odds, pull, drops.
    found: What the tables hold. The shares may have a last axis of Q targets.
    size: The number of words.
  """
  patterns, words = len(log_PxBxO), log_PxBxO.shape[2] - 2
  targets = (..., *[None] * (found.share_PxN.ndim - 2))
  weight_PxNxO = jnp.exp(log_PxBxO)[np.arange(patterns)[:, None], found.bucket_PxN]
  passed_PxN = weight_PxNxO[..., 0] * found.leftover_PxN
  scale_PxN = 1 / (1 - found.leftover_PxN + passed_PxN)
  own_PxN = found.share_PxN * scale_PxN[targets]
  passed_PxN = (passed_PxN * scale_PxN)[targets]

  # S patterns have each length J, and each falls back on J of the length before.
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
    )[targets]
    lower_SxJxN = prob_SxN[np.searchsorted(shorter_S, lower_SxJ)]
    mean_SxN = (weight_SxJxN * lower_SxJxN).sum(axis=1) / weight_SxJxN.sum(axis=1)
    prob_SxN = own_PxN[bits_S] + passed_PxN[bits_S] * mean_SxN
    prob_N = jnp.where((found.first_N == bits_S[0])[targets], prob_SxN[0], prob_N)
  return jnp.log(prob_N)


@pytree
class PureGlm(Definition):
  """`log_probs`, from the longest pattern that an event can see."""

  tables: Tables
  share_L: Any
  leftover_R: Any
  bucket_R: Any
  log_weight_PxBxO: Any

  def log_probs(self, events: Events) -> jax.Array:
    row_PxN, link_PxNxQ = self.tables.match(events)
    found: Any = (
      (1 << jnp.minimum(events.reach_N, (len(row_PxN) - 1).bit_length())) - 1,
      take(self.bucket_R, row_PxN, buckets.UNSEEN),
      take(self.leftover_R, row_PxN, 1),
      take(self.share_L, link_PxNxQ),
    )
    return log_probs(self.log_weight_PxBxO, Lookups(*found), events.size)


def define(_: Run, scorer: Glm) -> Definition:
  nodes, weights = scorer.nodes, scorer.weights
  patterns = list(map(lattice.pattern_of, range(len(nodes))))
  return PureGlm(
    Tables.of(patterns, [node.table for node in nodes]),
    joined([node.share_L for node in nodes]),
    joined([node.leftover_R for node in nodes]),
    joined([node.bucket_R for node in nodes]),
    np.log(np.dstack([weights.odds_PxB, weights.pull_PxB, weights.drop_PxBxK])),
  )
