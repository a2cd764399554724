"""Channels from the line being scored."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from snmjax.device import fingerprints
from snmjax.device.pytrees import pytree, static
from snmjax.device.steps import settled
from snmjax.features.pattern import Pattern
from snmjax.models.gated.channels.cache import TOTAL_SCALE, Cache
from snmjax.models.gated.pure.channels import Channels, PureEvidence, Queries
from snmjax.text.events import UNKNOWN


@pytree
class PureLine(Channels):
  """P(w | row) is w's share of the row's earlier events, each weighing exp(-age / tau).

  Each event is compared with the A before it, so the work has a fixed shape.
  """

  patterns: tuple[Pattern, ...] = static()
  taus: tuple[int, ...] = static()
  lifetimes: tuple[int, ...] = static()
  keeps_unknown: bool = static()

  @classmethod
  def of(cls, experts: list[Cache]) -> "PureLine":
    first, patterns = experts[0], tuple(expert.pattern for expert in experts)
    return cls(patterns, tuple(first.taus), first.lifetimes, first.keeps_unknown)

  def observe(self, queries: Queries) -> PureEvidence:
    events, count = queries.events, len(self.patterns)
    (rows, width), past = events.word_BxL.shape, events.past
    ages = max(min(max(self.lifetimes), width - 1), 1)
    age_A = ages - jnp.arange(ages)

    def windows(value_L: jax.Array, shift: int, first: int) -> jax.Array:
      """Returns the A values from `shift` places on, for each column from `first`."""
      padded = settled(jnp.pad(value_L, [(0, 0)] * (value_L.ndim - 1) + [(ages, ages)]))
      place_TxA = jnp.arange(first, width)[:, None] + jnp.arange(ages) + ages + shift
      return padded.at[..., place_TxA].get(mode="promise_in_bounds")

    def earlier(value_L: jax.Array) -> jax.Array:
      return windows(value_L, -ages, past)

    whole = dataclasses.replace(events, past=0)
    found = fingerprints.features(self.patterns, whole, queries.classes)
    target = fingerprints.targets(self.patterns, whole.word_N, queries.classes)
    (high, low), fires_PxBxL, target_PxBxL = jax.tree.map(
      lambda x: jnp.broadcast_to(x, found[1].shape).reshape(count, rows, width),
      (*found, target),
    )
    is_kept = fires_PxBxL & ((events.word_BxL != UNKNOWN) | self.keeps_unknown)
    kept_low = jnp.where(is_kept, low, 0)  # No key's low half is 0.

    in_row_PxBxTxA = (
      (earlier(high) == high[..., past:, None])
      & (earlier(kept_low) == low[..., past:, None])
      & fires_PxBxL[..., past:, None]
      & (age_A < events.reach_BxL[:, past:, None])
    )
    # A link is counted among its row's targets at the newest of its events.
    recurs_PxBxLxA = (
      (windows(high, 1, 0) == high[..., None])
      & (windows(kept_low, 1, 0) == low[..., None])
      & (windows(target_PxBxL, 1, 0) == target_PxBxL[..., None])
    )
    gap_PxBxL = jnp.where(recurs_PxBxLxA, age_A[::-1], ages).min(axis=-1)
    is_newest_PxBxTxA = earlier(gap_PxBxL) >= age_A

    def tally(value: Any, label_L: Any, size: int, most: bool = False) -> jax.Array:
      """Adds up the row's events by label: each of `size`, or just the event's own."""
      value = jnp.where(in_row_PxBxTxA, value, 0).astype(jnp.float32)
      if size and events.asks_all:
        label_MxA = jnp.broadcast_to(earlier(label_L), value.shape).reshape(-1, ages)
        cells = jnp.zeros((len(label_MxA), size), jnp.float32)
        at = cells.at[jnp.arange(len(label_MxA))[:, None], label_MxA]
        return (at.max if most else at.add)(value.reshape(-1, ages)).reshape(
          count, -1, size
        )
      if size:
        value *= earlier(label_L) == label_L[..., past:, None]
      return (jnp.max if most else jnp.sum)(value, axis=-1).reshape(count, -1, 1)

    given_BxL = None if queries.given_V is None else queries.given_V[events.word_BxL]
    given = given_BxL, queries.given_classes
    probs, totals, distinct = [], [], []
    for tau, lifetime in zip(self.taus, self.lifetimes, strict=True):
      fade_A = jnp.exp(-age_A / tau) * (age_A <= lifetime)
      totals.append(total := tally(fade_A, *given))
      distinct.append(tally(is_newest_PxBxTxA & (age_A <= lifetime), *given))
      own_PxNxQ = fingerprints.by_word(
        self.patterns, tally(fade_A, target_PxBxL, events.size), events, queries.classes
      )
      probs.append(own_PxNxQ / queries.at_targets(jnp.where(total > 0, total, 1)))
    youth = tally(ages + 1 - age_A, *given, most=True)
    age = jnp.where(youth > 0, ages + 1 - youth, 0)
    inputs = [*(total * TOTAL_SCALE for total in totals), *distinct, age]
    lives = [total > 0 for total in totals]
    return PureEvidence(probs, lives, list(map(jnp.log1p, inputs)))
