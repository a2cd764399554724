"""SNM in JAX."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import joined, pytree
from snmjax.device.steps import take
from snmjax.device.tables import Tables
from snmjax.models.snm.model import Snm
from snmjax.runtime.run import Run


def sums(
  value_F: Any, sum_F: jax.Array, event_F: Any, events: int
) -> tuple[jax.Array, jax.Array]:
  """Returns Eq. 7's numerator and denominator, from F (event, feature) pairs."""
  return (
    jax.ops.segment_sum(value_F, event_F, events),
    jax.ops.segment_sum(sum_F, event_F, events),
  )


@pytree
class PureSnm(Definition):
  """P(w | h) = sum_f M_fw / sum_f M_f*, over the features f of h.

  Reference: Pelemans, Shazeer and Chelba, SNM Language Modeling, Eq. 7.
  """

  tables: Tables
  value_L: Any
  sum_R: Any

  def log_probs(self, events: Events) -> jax.Array:
    row_FxN, link_FxNxQ = self.tables.match(events)
    count, targets = events.shape
    target_NxQ, total_N = sums(
      take(self.value_L, link_FxNxQ).reshape(-1, targets),
      take(self.sum_R, row_FxN).ravel(),
      jnp.tile(jnp.arange(count), len(row_FxN)),
      count,
    )
    return jnp.log(target_NxQ / total_N[:, None])

  def normalized(self) -> Self:
    row_L, rows = self.tables.row_of_links(), len(self.sum_R)
    sum_R = jax.ops.segment_sum(self.value_L, row_L, rows, indices_are_sorted=True)
    return dataclasses.replace(self, sum_R=sum_R)


def define(_: Run, scorer: Snm) -> Definition:
  matrices = scorer.matrices
  return PureSnm(
    Tables.of([m.pattern for m in matrices], [m.table for m in matrices]),
    joined([matrix.value_L for matrix in matrices]),
    joined([matrix.sum_R for matrix in matrices]),
  )
