"""Adds text to the counts that a back-off model keeps, and smooths them again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snmjax import arrays, parallel, progress
from snmjax.counts import builder
from snmjax.counts.table import Table
from snmjax.errors import Error
from snmjax.features import fingerprints
from snmjax.features.pattern import Pattern
from snmjax.models import base, hooks
from snmjax.models.backoff import smoothing, union
from snmjax.models.backoff.counting import Counted
from snmjax.text.events import Text

_CHUNK_EVENTS = 1 << 17


def updater(scorer: base.Scorer, config: Mapping[str, Any]) -> hooks.Updater:
  levels = getattr(scorer, "levels", [])
  if not levels or any(level.count_L is None for level in levels):
    raise Error(
      "This model holds no counts to add to. ARPA files, pruned models and those "
      "trained with cutoffs or keep_counts=False have none. Train on both texts, or on "
      "the new text and then run `snmjax mix`."
    )

  def update(text: Text, size: int) -> base.Scorer:
    # An n-gram's continuation count grows only where the next longer n-gram is new.
    known_T = None
    if config["smoothing"] == "kneser_ney":
      batches = parallel.spans(range(len(text)), scorer.batch_events)
      known = parallel.imap(lambda span: scorer.matched_orders(text, span), batches)
      known_T = np.concatenate(list(map(arrays.narrow, known)))
    orders = []
    for order, level in enumerate(progress.track(levels, "Counting", "order"), 1):
      table, gain_L = _gains(order, text, known_T if order < len(levels) else None)
      orders.append(_added(order, [level.table, table], [level.count_L, gain_L], size))
    tuned = (
      [level.discounts for level in levels] if config["discount"]["tune"] else None
    )
    return smoothing.smooth(orders, config, tuned)

  return update


def _gains(
  order: int, text: Text, known_T: np.ndarray | None
) -> tuple[Table, np.ndarray]:
  """Returns raw counts or, given each event's longest old n-gram, new continuations."""
  pattern = Pattern.ngram(order)
  if known_T is None:
    counts = builder.count(pattern, text)
    return counts.table, counts.count_L
  witness = builder.word_to_the_left(pattern)

  def occurrences(chunk: range) -> builder.Occurrences:
    event_N = chunk.start + np.flatnonzero(known_T[chunk.start : chunk.stop] <= order)
    event_F, key_F = fingerprints.features(pattern, text, event_N)
    return builder.Occurrences(key_F, text.word_T[event_F], witness(text, event_F))

  chunks = parallel.spans(range(len(text)), _CHUNK_EVENTS)
  counts = builder.tally(occurrences, chunks, len(text), count_witnesses=True)
  assert counts.distinct_L is not None
  return counts.table, counts.distinct_L


def _added(
  order: int, tables: Sequence[Table], counts: Sequence[np.ndarray], size: int
) -> Counted:
  if order == 1:
    tables = [*tables, builder.one_row(np.arange(size))]
    counts = [*counts, np.zeros(size, np.uint8)]
  most = sum(int(count_L.max(initial=0)) for count_L in counts)
  table, count_L = union.add(tables, counts, np.min_scalar_type(most).type)
  return Counted(table, arrays.narrow(count_L))
