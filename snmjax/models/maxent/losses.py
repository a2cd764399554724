"""The penalty on weights, and each event's loss from the logits of its C candidates.

The target is the first candidate. A logit is s(w, h) - ln Q(w), the paper's r(w, h),
where Q is the chance of drawing w as a candidate: its unigram probability, or 1 where
the candidates are every outcome.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

Loss = Callable[[jax.Array], jax.Array]

_ROUNDING = 0.2  # Of the corner of |x|, at which L-BFGS would stall.


class Penalty(NamedTuple):
  """l1 |weight| + l2 weight^2 / 2. The first term acts like an absolute discount."""

  l1: float
  l2: float

  def total(self, weight_N: jax.Array) -> jax.Array:
    size_N = jnp.sqrt(weight_N**2 + _ROUNDING**2) - _ROUNDING
    return jnp.sum(self.l1 * size_N + self.l2 / 2 * weight_N**2)


def sampled_softmax(logit_BxC: jax.Array) -> jax.Array:
  """Tells the target from the noise words by one softmax over them all (Eq. 10)."""
  return jax.nn.logsumexp(logit_BxC, axis=1) - logit_BxC[:, 0]


def nce(logit_BxC: jax.Array) -> jax.Array:
  """Tells each candidate from noise by a sigmoid, taking Z for 1 (Eq. 9)."""
  odds_BxC = logit_BxC - jnp.log(logit_BxC.shape[1] - 1.0)
  # -ln sigmoid(x) = softplus(x) - x, and -ln(1 - sigmoid(x)) = softplus(x).
  return jax.nn.softplus(odds_BxC).sum(axis=1) - odds_BxC[:, 0]


def importance(logit_BxC: jax.Array) -> jax.Array:
  """Estimates Z from the other candidates alone (Eq. 6). Its gradient is Eq. 7."""
  return jax.nn.logsumexp(logit_BxC[:, 1:], axis=1) - logit_BxC[:, 0]


# When the other candidates are every outcome, the estimate of Z is exact.
EXACT = "softmax"
LOSSES: dict[str, Loss] = {
  "sampled_softmax": sampled_softmax,
  "nce": nce,
  "importance": importance,
  EXACT: importance,
}
