"""Channels from count tables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device import fingerprints
from snmjax.device.pytrees import joined, pytree
from snmjax.device.steps import take
from snmjax.device.tables import Tables
from snmjax.host import arrays
from snmjax.models.gated.channels.counted import Counted
from snmjax.models.gated.pure.channels import Channels, PureEvidence, Queries


@pytree
class PureCounted(Channels):
  """A row of T links gives u = 1 / T, and (c - 1) / sum (c - 1) for each statistic c.

  A tied skip gives the mean of its rows. The arrays are those of `Counted`, but
  that T comes first in row_RxS.
  """

  tables: Tables
  excess_LxJ: Any
  row_RxS: Any
  whole_RxK: Any

  @classmethod
  def of(cls, experts: list[Counted]) -> "PureCounted":
    def totals(e: Counted, row_RxX: np.ndarray) -> np.ndarray:
      return np.column_stack([arrays.narrow(e.table.row_lengths()), row_RxX])

    def whole(e: Counted) -> np.ndarray:
      return totals(e, e.row_RxS[:, :-2]) if e.whole_RxK is None else e.whole_RxK

    is_pruned = any(expert.whole_RxK is not None for expert in experts)
    return cls(
      Tables.of([e.pattern for e in experts], [e.table for e in experts]),
      joined([expert.excess_LxJ for expert in experts]),
      joined([totals(expert, expert.row_RxS) for expert in experts]),
      joined(list(map(whole, experts))) if is_pruned else None,
    )

  def observe(self, queries: Queries) -> PureEvidence:
    row_FxNxG, link_FxNxQ = self._match(queries)
    *totals, count, top = _columns(self.row_RxS, row_FxNxG)
    excesses = [link_FxNxQ >= 0, *_columns(self.excess_LxJ, link_FxNxQ)]
    # The gate sees a pruned row as it was, and how much of each channel is left.
    wholes = totals if self.whole_RxK is None else _columns(self.whole_RxK, row_FxNxG)
    ratios = [x / jnp.maximum(count, 1) for x in (wholes[0], top)]
    report = PureEvidence(
      [
        excess * queries.at_targets(1 / jnp.maximum(total, 1))
        for excess, total in zip(excesses, totals, strict=True)
      ],
      [
        total > 0 if total is whole else total / jnp.maximum(whole, 1)
        for total, whole in zip(totals, wholes, strict=True)
      ],
      [*(jnp.log(1 + x) for x in (*wholes, count)), *ratios],
    )
    return self._pooled(report, queries) if self.tables.patterns[0].slide else report

  def _match(self, queries: Queries) -> tuple[jax.Array, jax.Array]:
    tables, events = self.tables, queries.events
    if queries.given_V is None:
      row_FxN, link_FxNxQ = tables.match(events, queries.classes)
      return row_FxN[..., None], link_FxNxQ
    (high, low), fires = fingerprints.features(tables.patterns, events, queries.classes)
    key = fingerprints.Wide(high[..., None], low[..., None])
    key = fingerprints.given(key, queries.given_NxG)
    rows = tables.find_rows(key, fires[..., None])
    word_NxQ = events.at_targets(jnp.arange(events.size, dtype=jnp.int32))
    return rows.row, tables.find_links(jax.tree.map(queries.at_targets, rows), word_NxQ)

  def _pooled(self, report: PureEvidence, queries: Queries) -> PureEvidence:
    """Averages each table's rows. The last input is how many there are."""

    def total(value_F: jax.Array) -> jax.Array:
      pattern_F, patterns = self.tables.pattern_F, len(self.tables.patterns)
      return jax.ops.segment_sum(value_F.astype(jnp.float32), pattern_F, patterns)

    rows = [total(live > 0) for live in report.live_K]
    shares = [1 / jnp.maximum(count, 1) for count in rows]
    return PureEvidence(
      [
        total(p) * queries.at_targets(s)
        for p, s in zip(report.prob_K, shares, strict=True)
      ],
      [total(live) * share for live, share in zip(report.live_K, shares, strict=True)],
      [*(total(x) * shares[0] for x in report.input_I), rows[0]],
    )


def _columns(value_XxJ: jax.Array, index: jax.Array) -> list[jax.Array]:
  if not value_XxJ.shape[1]:
    return []
  return list(jnp.moveaxis(take(value_XxJ, index).astype(jnp.float32), -1, 0))
