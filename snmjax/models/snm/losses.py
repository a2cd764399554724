"""The multinomial and Poisson losses of a batch, and their gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from snmjax.models.snm import adjustment, definition
from snmjax.models.snm.metafeatures import MetaSet


class Batch(NamedTuple):
  """E events, whose F features activate R rows, made of G terms over C cells.

  A term sums the relative frequencies of one row's links within one cell, so that
  M_f* = sum over terms of mass * exp(A(cell)). Padding has no mass and no event.
  """

  value_CxM: ArrayLike  # Each cell's meta-feature values.
  term_row_G: ArrayLike
  term_cell_G: ArrayLike
  term_mass_G: ArrayLike
  event_F: ArrayLike
  row_F: ArrayLike
  target_cell_F: ArrayLike  # Of the link from the feature to its event's target.
  target_mass_F: ArrayLike  # That link's relative frequency, or 0.
  is_event_E: ArrayLike


def sums(scale_C: jax.Array, batch: Batch) -> tuple[jax.Array, jax.Array]:
  """Returns y_t(e), the score of each event's target, and y(e), that of all words."""
  rows, events = jnp.size(batch.row_F), jnp.size(batch.is_event_E)
  term_G = batch.term_mass_G * scale_C[batch.term_cell_G]
  row_sum_R = jax.ops.segment_sum(term_G, batch.term_row_G, rows)
  target_F = batch.target_mass_F * scale_C[batch.target_cell_F]
  return definition.sums(target_F, row_sum_R[batch.row_F], batch.event_F, events)


def _log_or_zero(x: jax.Array) -> jax.Array:
  return jnp.log(jnp.where(x > 0, x, 1))


def multinomial(target_E: jax.Array, total_E: jax.Array) -> jax.Array:
  """-ln (y_t / y). Its gradient is Chelba and Pereira's Eq. 5."""
  return _log_or_zero(total_E) - _log_or_zero(target_E)


def poisson(target_E: jax.Array, total_E: jax.Array) -> jax.Array:
  """y - ln y_t (Pelemans, Eq. 12). At y_t = 0, only the negative terms remain."""
  return total_E - _log_or_zero(target_E)


Loss = Callable[[jax.Array, jax.Array], jax.Array]
LOSSES: dict[str, Loss] = {"multinomial": multinomial, "poisson": poisson}


def gradient(
  loss: Loss, meta: MetaSet, theta_K: jax.Array, batch: Batch
) -> tuple[jax.Array, jax.Array, jax.Array]:
  """Returns a batch's summed loss, and its gradient as slots of theta and terms."""
  slot_HxC, weight_HxC = adjustment.extract(meta, jnp.asarray(batch.value_CxM))

  def total_loss(adjustment_C: jax.Array) -> jax.Array:
    loss_E = loss(*sums(adjustment.scale(adjustment_C), batch))
    return jnp.sum(loss_E, where=batch.is_event_E)

  adjustment_C = adjustment.adjustments(theta_K, slot_HxC, weight_HxC)
  value, gradient_C = jax.value_and_grad(total_loss)(adjustment_C)
  return value, slot_HxC.ravel(), (weight_HxC * gradient_C).ravel()
