"""An SNM of n-grams alone is exactly a back-off model."""

from collections.abc import Sequence

import numpy as np

from snmjax.counts import spelling, union
from snmjax.counts.table import LinkTable
from snmjax.host import arrays, parallel
from snmjax.models.backoff import suffixes
from snmjax.models.backoff.backoff_form import summed
from snmjax.models.backoff.model import Backoff, Level
from snmjax.models.snm.model import Snm
from snmjax.runtime.run import Run


def exact_backoff(run: Run, scorer: Snm) -> Backoff | None:
  """With S(h) the row sums of h and its suffixes, u = M / S(h), gamma = S(h') / S(h).

  Every source's rows fire on every event, so corpus tags only add to M.
  """
  orders = sorted({matrix.pattern.ngram_order for matrix in scorer.matrices})
  if orders != list(range(1, len(orders) + 1)):
    return None
  pooled = []
  for order in orders:
    same = [m for m in scorer.matrices if m.pattern.ngram_order == order]
    pooled.append(
      union.add(run, [m.table for m in same], [m.value_L for m in same], np.float32)
    )
  tables = [table for table, _ in pooled]
  levels: list[Level] = []
  sums: list[np.ndarray] = []
  for (table, value_L), context_RxK in zip(
    pooled, spelling.contexts(run, tables), strict=True
  ):
    sums.append(table.row_sums(run, value_L))
    shares = _shares(run, tables[: len(sums)], sums, context_RxK, value_L)
    levels.append(summed(run, levels, table, context_RxK, *shares))
  return Backoff(levels)


def _shares(
  run: Run,
  tables: Sequence[LinkTable],
  sums: Sequence[np.ndarray],
  context_RxK: np.ndarray,
  value_L: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
  """Returns u and gamma of the last table, whose row sums it turns into S(h)."""
  *lower, table = tables
  share_L = run.empty(table.links, np.float32)
  leftover_R = run.empty(table.rows, np.float32)

  def fill(piece: suffixes.Piece) -> None:
    shorter_R = np.zeros(len(piece.length_R))
    for words in reversed(range(len(lower))):
      found_R = arrays.gather(sums[words], piece.suffix_rows(lower, words))
      shorter_R = np.where(shorter_R > 0, shorter_R, found_R)
      if shorter_R.all():
        break
    sums[-1][piece.rows] += shorter_R
    total_R = sums[-1][piece.rows]
    share_L[piece.links] = value_L[piece.links] / piece.spread(total_R)
    leftover_R[piece.rows] = shorter_R / total_R

  parallel.run(fill, suffixes.pieces(table, context_RxK))
  return share_L, leftover_R
