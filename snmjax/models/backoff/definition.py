"""N-gram models in JAX. h' is the context h without its oldest word."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import joined, pytree
from snmjax.device.steps import take
from snmjax.device.tables import Tables
from snmjax.models.backoff.interpolated import Interpolated
from snmjax.models.backoff.model import Backoff
from snmjax.models.backoff.stupid import RawScores
from snmjax.runtime.run import Run

_LN_10 = float(np.log(10))


def interpolate(
  share_FxNxQ: jax.Array, leftover_FxN: jax.Array, size: int
) -> jax.Array:
  """Returns ln P, where P = share + leftover P' at F orders, from 1 / size up."""
  log_NxQ = jnp.float32(-np.log(size))
  for share_NxQ, leftover_Nx1 in zip(share_FxNxQ, leftover_FxN[..., None], strict=True):
    # A long product of leftovers would underflow, so it stays a sum of logarithms.
    outside_NxQ = jnp.where(share_NxQ > 0, 0, log_NxQ)
    inside_NxQ = share_NxQ + leftover_Nx1 * jnp.exp(log_NxQ - outside_NxQ)
    log_NxQ = outside_NxQ + jnp.log(inside_NxQ)
  return log_NxQ


@pytree
class PureInterpolated(Definition):
  """P(w | h) = u(h, w) + gamma(h) P(w | h'). An unseen h has u = 0 and gamma = 1."""

  tables: Tables
  share_L: Any
  leftover_R: Any

  def log_probs(self, events: Events) -> jax.Array:
    row_FxN, link_FxNxQ = self.tables.match(events)
    share_FxNxQ = take(self.share_L, link_FxNxQ)
    return interpolate(share_FxNxQ, take(self.leftover_R, row_FxN, 1), events.size)


@pytree
class PureBackoff(Definition):
  """P(w | h) is stored if (h, w) is a link, and is backoff(h) P(w | h') otherwise.

  Stupid back-off's raw scores also take a factor alpha for each word of context.
  """

  tables: Tables
  log10_prob_L: Any
  log10_backoff_R: Any
  log10_alpha: Any = None

  def log_probs(self, events: Events) -> jax.Array:
    log10_NxQ = jnp.zeros(events.shape, jnp.float32)
    for row_N, link_NxQ in zip(*self.tables.match(events), strict=True):
      backed_off_NxQ = take(self.log10_backoff_R, row_N)[:, None] + log10_NxQ
      log10_NxQ = take(self.log10_prob_L, link_NxQ, backed_off_NxQ)
    if self.log10_alpha is not None:
      words_N = jnp.minimum(events.reach_N, len(self.tables.patterns) - 1)
      log10_NxQ += words_N[:, None] * self.log10_alpha
    return log10_NxQ * _LN_10


def define(_: Run, scorer: Interpolated | Backoff | RawScores) -> Definition:
  tables = Tables.of_ngrams(scorer.ngram_tables)
  if isinstance(scorer, Interpolated):
    return PureInterpolated(
      tables,
      joined([level.share_L for level in scorer.levels]),
      joined([level.leftover_R for level in scorer.levels]),
    )
  return PureBackoff(
    tables,
    joined([level.log_prob_L for level in scorer.levels]),
    joined([level.log_backoff_R for level in scorer.levels]),
    np.log10(scorer.alpha) if isinstance(scorer, RawScores) else None,
  )
