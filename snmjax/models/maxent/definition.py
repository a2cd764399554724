"""Maximum entropy models in JAX."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import joined, pytree, static
from snmjax.device.steps import take
from snmjax.device.tables import Tables
from snmjax.models.maxent.factor import Factor
from snmjax.models.maxent.model import MaxEnt
from snmjax.runtime.run import Run

_CELLS_AT_ONCE = 1 << 20  # Of features by events by outcomes, in summing Z.


@pytree
class PureFactor:
  """P(v | h) = exp(s(v, h)) / Z(h), where s sums the weights of active links (Eq. 1).

  Attributes:
    tables: The features.
    weight_L: lambda.
    log_z_R: If the longest active row determines Z, each row's ln Z.
    group_V: Z sums over the outcomes of the target's group, which is one of `groups`.
    class_W: If the outcomes are classes, that of each word.
  """

  tables: Tables
  weight_L: Any
  log_z_R: Any
  group_V: Any
  class_W: Any
  groups: int = static()

  @classmethod
  def of(cls, factor: Factor) -> "PureFactor":
    return cls(
      Tables.of(factor.patterns, factor.tables),
      np.log(factor.scale_K),
      np.log(joined(factor.z_by_table)) if factor.z_by_table else None,
      factor.group_V,
      factor.class_W if factor.classes else None,
      int(factor.group_V.max()) + 1,
    )

  def log_probs(self, events: Events, normalizes: bool) -> jax.Array:
    count = self.tables.patterns[0].target_classes
    row_FxN, link_FxNxQ = self.tables.match(events, {count: self.class_W})
    score_NxQ = self._scores(link_FxNxQ)
    if not normalizes:
      return score_NxQ
    if self.log_z_R is not None:  # Longer contexts have later rows.
      return score_NxQ - take(self.log_z_R, row_FxN.max(axis=0))[:, None]
    group_W = self.group_V[self.class_W] if count else self.group_V
    log_z_NxG = self._log_z(row_FxN)
    return score_NxQ - jnp.take_along_axis(log_z_NxG, events.at_targets(group_W), 1)

  def _scores(self, link_FxNxQ: jax.Array) -> jax.Array:
    # On a CPU, XLA's own sum over a short leading axis is ten times slower.
    return functools.reduce(jnp.add, take(self.weight_L, link_FxNxQ))

  def _log_z(self, row_FxN: jax.Array) -> jax.Array:
    """Returns each group's ln Z, by scoring every outcome for a few events at once."""
    (features, count), size = row_FxN.shape, len(self.group_V)

    @jax.checkpoint
    def of_some(row_FxM: jax.Array) -> jax.Array:
      score_MxV = self._scores(self.tables.all_links(row_FxM, size))
      if self.groups == 1:
        return jax.nn.logsumexp(score_MxV, axis=1, keepdims=True)
      top_Mx1 = jax.lax.stop_gradient(score_MxV.max(axis=1, keepdims=True))
      z_GxM = jax.ops.segment_sum(
        jnp.exp(score_MxV - top_Mx1).T, self.group_V, self.groups
      )
      return jnp.log(jnp.maximum(z_GxM.T, 1e-37)) + top_Mx1

    def unless_padding(row_FxM: jax.Array) -> jax.Array:
      none_MxG = jnp.zeros((some, self.groups), jnp.float32)
      return jax.lax.cond(row_FxM.max() < 0, lambda _: none_MxG, of_some, row_FxM)

    some = min(max(_CELLS_AT_ONCE // (features * size), 1), count)
    row_FxN = jnp.pad(row_FxN, ((0, 0), (0, -count % some)), constant_values=-1)
    row_TxFxM = row_FxN.reshape(features, -1, some).swapaxes(0, 1)
    return jax.lax.map(unless_padding, row_TxFxM).reshape(-1, self.groups)[:count]


@pytree
class PureMaxEnt(Definition):
  """P(w | h) is one softmax (Eq. 1), or P(class | h) P(w | class, h) (Eq. 2).

  Reference: Chen et al., Investigation of Sampling Techniques for Maximum Entropy
  Language Modeling Training. Raw scores take the constant `log_z` for ln Z(h).
  """

  factors: list[PureFactor]
  log_z: Any

  def log_probs(self, events: Events) -> jax.Array:
    is_raw = self.log_z is not None
    terms = [factor.log_probs(events, not is_raw) for factor in self.factors]
    return jnp.asarray(sum(terms, -self.log_z if is_raw else 0))

  def normalized(self) -> Self:
    return type(self)(
      [dataclasses.replace(f, log_z_R=None) for f in self.factors], None
    )


def define(_: Run, scorer: MaxEnt) -> Definition:
  log_z = None if scorer.normalizes else scorer.log_z_mean
  return PureMaxEnt(list(map(PureFactor.of, scorer.factors)), log_z)
