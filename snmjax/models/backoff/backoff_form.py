"""An interpolated model is exactly a back-off model."""

from collections.abc import Sequence

import numpy as np

from snmjax.counts import spelling
from snmjax.counts.table import LinkTable
from snmjax.host import arrays, parallel
from snmjax.models import base
from snmjax.models.backoff import suffixes
from snmjax.models.backoff.interpolated import Interpolated
from snmjax.models.backoff.model import Backoff, Level
from snmjax.runtime.run import Run


def exact_backoff(run: Run, scorer: base.Scorer) -> Backoff | None:
  if not isinstance(scorer, Interpolated):
    return scorer if isinstance(scorer, Backoff) else None
  levels: list[Level] = []
  contexts = spelling.contexts(run, scorer.ngram_tables)
  for level, context_RxK in zip(scorer.levels, contexts, strict=True):
    levels.append(
      summed(run, levels, level.table, context_RxK, level.share_L, level.leftover_R)
    )
  return Backoff(levels)


def summed(
  run: Run,
  lower: Sequence[Level],
  table: LinkTable,
  context_RxK: np.ndarray,
  share_L: np.ndarray,
  leftover_R: np.ndarray,
) -> Level:
  """Stores u(h, w) + gamma(h) P(w | h') at each link; gamma is the back-off weight."""
  log_prob_L = run.empty(table.links, np.float32)
  log_backoff_R = run.empty(table.rows, np.float32)

  def fill(piece: suffixes.Piece) -> None:
    shorter_N = suffixes.shorter_probs(lower, piece) if lower else 1 / table.links
    gamma_R = leftover_R[piece.rows]
    log_prob_L[piece.links] = np.log10(
      share_L[piece.links] + piece.spread(gamma_R) * shorter_N
    )
    log_backoff_R[piece.rows] = np.log10(gamma_R) if lower else 0

  parallel.run(fill, suffixes.pieces(table, context_RxK))
  return Level(table, arrays.frozen(log_prob_L), arrays.frozen(log_backoff_R))
