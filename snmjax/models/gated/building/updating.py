"""Adds text to a gated SNM's tables. Its gates, classes and network stay."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from snmjax import progress
from snmjax.counts import adding, builder, union
from snmjax.counts import classes as clustering
from snmjax.errors import Error
from snmjax.host import arrays
from snmjax.models import base
from snmjax.models.family import Updater
from snmjax.models.gated.building import assembly
from snmjax.models.gated.channels import counted
from snmjax.models.gated.channels.cache import Cache
from snmjax.models.gated.channels.counted import Counted
from snmjax.models.gated.channels.expert import Expert
from snmjax.models.gated.channels.floor import Floor
from snmjax.models.gated.channels.kind import Entry, Materials
from snmjax.models.gated.model import Gated
from snmjax.models.gated.network.experts import Members, Network
from snmjax.runtime.run import Run
from snmjax.text.events import Text


def updater(run: Run, scorer: Gated, config: Mapping[str, Any]) -> Updater:
  tables = [expert for expert in scorer.experts if isinstance(expert, Counted)]
  if any(table.whole_RxK is not None for table in tables):
    raise Error("A pruned model has no counts to add to. Update it first, then prune.")
  for expert in scorer.experts:
    if not isinstance(expert, Counted | Cache | Floor | Network | Members):
      raise Error(f"The channel {expert.name} cannot take more text. Train on both.")

  def update(text: Text, size: int) -> Gated:
    count_V = builder.word_counts(text.word_T, size)
    count_V[tables[0].table.word_L] += tables[0].excess_LxJ[:, 0] + np.int64(1)
    is_new_V = np.arange(size) >= scorer.size
    classes = clustering.place_new_words(run, scorer.classes, text, is_new_V)
    known_T = base.known_orders(scorer, text)

    def updated(expert: Expert, is_within: bool) -> Expert:
      if isinstance(expert, Network):
        new_N = classes[expert.classes][is_new_V]  # They take their class's symbol.
        return dataclasses.replace(expert, symbol_V=np.append(expert.symbol_V, new_N))
      if isinstance(expert, Members):
        place_V = arrays.padded(expert.place_V, size, expert.prior_CxM.shape[1] - 1)
        return Members.of(place_V, expert.vector_CxMxD, classes[max(classes)], count_V)
      if not isinstance(expert, Counted) or expert.source is not None:
        return expert
      entry = Entry(expert.pattern, "counts", tuple(expert.statistics), is_within)
      given = Materials(text, [], classes, count_V, config["block_events"])
      new = counted.count(run, entry, given)
      is_exact = not is_within and 0 < expert.pattern.ngram_order < config["order"]
      return _added(run, expert, new, text, size, known_T if is_exact else None)

    stages = [
      [
        updated(expert, bool(depth))
        for expert in progress.track(stage.experts[1:], "Counting", "table")
      ]
      for depth, stage in enumerate(scorer.stages)
    ]
    model = assembly.with_floors(classes, count_V, *stages)
    pairs = zip(scorer.stages, model.stages, strict=True)
    return model.with_stages(
      [dataclasses.replace(old, experts=new.experts) for old, new in pairs]
    )

  return update


def _added(
  run: Run,
  old: Counted,
  new: Counted,
  text: Text,
  size: int,
  known_T: np.ndarray | None,
) -> Counted:
  """Adds two tables. Without `known_T`, left-hand words seen in both count twice."""
  values = [part.excess_LxJ + np.int64(1) for part in (old, new)]
  table, excess_LxJ = union.add(run, [old.table, new.table], values, np.int64)
  excess_LxJ -= 1
  if known_T is not None and "n" in old.statistics:
    j, pattern = old.statistics.index("n"), old.pattern
    before = builder.Counts(old.table, np.ascontiguousarray(values[0][:, j]))
    witness = builder.word_to_the_left(pattern)
    is_known_T = known_T > pattern.ngram_order
    exact_L = adding.add_text(
      run, before, pattern, text, size, witness, is_known_T
    ).count_L
    excess_LxJ[:, j] = (exact_L if pattern.back else exact_L[table.word_L]) - 1

  width = len(old.statistics)
  row_RxS = np.zeros((table.rows, width + 2), np.int64)
  for j in range(width):
    row_RxS[:, j] = table.row_sums(run, np.ascontiguousarray(excess_LxJ[:, j]))
  for part in (old, new):
    row_N, (count_N, top_N) = table.find_rows(part.table.key_R), part.row_RxS.T[width:]
    row_RxS[row_N, width] += count_N.astype(np.int64)
    # Without the channel c, the largest link is estimated as the sum of the two.
    row_RxS[row_N, width + 1] += top_N.astype(np.int64)
  if "c" in old.statistics and table.links:
    row_RxS[:, -1] = np.maximum.reduceat(excess_LxJ[:, 0], table.start_R[:-1]) + 1
  excess_LxJ, row_RxS = (
    arrays.frozen(
      x.astype(np.promote_types(np.min_scalar_type(x.max(initial=0)), np.uint16))
    )
    for x in (excess_LxJ, row_RxS)
  )
  return dataclasses.replace(old, table=table, excess_LxJ=excess_LxJ, row_RxS=row_RxS)
