"""Power low rank ensembles in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import joined, pytree, static
from snmjax.device.steps import gather, take
from snmjax.device.tables import Tables
from snmjax.models.backoff.definition import interpolate
from snmjax.models.plre.model import Plre, Term, pattern_of
from snmjax.runtime.run import Run


@pytree
class PureTerm:
  """left(h) . right(h', w), with the arrays of `Term`. No vector is longer than K."""

  left_start_R: Any
  left_F: Any
  right_start_S: Any
  right_G: Any
  most: int = static()

  @classmethod
  def of(cls, term: Term) -> "PureTerm":
    left_R, right_S = (x.astype(int) for x in (term.left_start_R, term.right_start_S))
    most = int(np.diff(left_R).max(initial=0))
    return cls(left_R, term.left_F, right_S, term.right_G, most)

  def at(
    self, row_N: jax.Array, slice_N: jax.Array, column_NxQ: jax.Array
  ) -> jax.Array:
    """Returns the term for rows and their slices' columns; 0 where one is negative."""
    left_N, k_K = gather(self.left_start_R, row_N), jnp.arange(self.most)
    rank_Nx1 = (gather(self.left_start_R, row_N + 1) - left_N)[:, None]
    left_NxK = take(self.left_F, jnp.where(k_K < rank_Nx1, left_N[:, None] + k_K, -1))
    right_NxQ = gather(self.right_start_S, slice_N)[:, None] + column_NxQ * rank_Nx1
    right_NxQxK = gather(self.right_G, right_NxQ[..., None] + k_K)
    return jnp.where(column_NxQ >= 0, (left_NxK[:, None] * right_NxQxK).sum(axis=2), 0)


@pytree
class PurePlre(Definition):
  """P(w | h) = u(h, w) + sum of terms(h, w) + gamma(h) P(w | h').

  Reference: Parikh et al., Language Modeling with Power Low Rank Ensembles, Eq. 13.
  """

  tables: Tables
  share_L: Any
  leftover_R: Any
  terms: list[list[PureTerm]]

  def log_probs(self, events: Events) -> jax.Array:
    row_FxN, link_FxNxQ = self.tables.match(events)
    # An event's row and link at one order are its slice and column at the next.
    own_FxN = row_FxN - self.tables.first_row_P[:-1, None]
    column_FxNxQ = link_FxNxQ - gather(self.tables.start_R, row_FxN)[..., None]
    shares = list(take(self.share_L, link_FxNxQ))
    for n, terms in enumerate(self.terms):
      for term in terms:
        shares[n] += term.at(own_FxN[n], own_FxN[n - 1], column_FxNxQ[n - 1])
    return interpolate(
      jnp.stack(shares), take(self.leftover_R, row_FxN, 1), events.size
    )


def define(_: Run, scorer: Plre) -> Definition:
  levels = scorer.levels
  patterns = [pattern_of(n + 1) for n in range(len(levels))]
  return PurePlre(
    Tables.of(patterns, [level.table for level in levels]),
    joined([level.share_L for level in levels]),
    joined([level.leftover_R for level in levels]),
    [list(map(PureTerm.of, level.terms)) for level in levels],
  )
