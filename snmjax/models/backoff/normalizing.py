"""Finds the back-off weights that make each context's probabilities sum to one."""

from collections.abc import Sequence

import numpy as np

from snmjax.counts import spelling
from snmjax.counts.table import LinkTable
from snmjax.host import arrays, parallel
from snmjax.models import codebook
from snmjax.models.backoff import suffixes
from snmjax.models.backoff.model import Backoff, Level
from snmjax.runtime.run import Run

_LEAST_LEFTOVER = 1e-9
# A weight also multiplies the rounding errors of the level below.
_LARGEST_WEIGHT = 100.0
# Quantised weights lie on a grid, so that their rows sum to one within 0.71 of a step.
_WEIGHT_STEP = 1e-4
_MOST_UPSET, _HALVINGS = 0.3, 8
_FEW_ROWS = 1 << 16  # Their weights would take no less room as codes, so stay exact.


def normalized(
  run: Run,
  tables: Sequence[LinkTable],
  probs: Sequence[np.ndarray],
  bits: int | None = None,
) -> Backoff:
  """Returns the model with these positive probabilities at its links.

  backoff(h) = (1 - sum P(w | h)) / (1 - sum P(w | h')), over the links of h. Where the
  other words cannot take up what is left, as when h has them all, its links are scaled.

  Args:
    tables: Of orders 1, 2, ..., closed under prefixes.
    probs: P(w | h) for the links of each.
    bits: If given, rounds the probabilities above unigrams to 2**bits values an order.
  """
  unigram_V = probs[0] / probs[0].sum(dtype=np.float64)
  log_prob_V = arrays.frozen(np.log10(unigram_V).astype(np.float32))
  levels = [Level(tables[0], log_prob_V, arrays.frozen(np.zeros(1, np.float32)))]
  contexts = spelling.contexts(run, tables)
  next(contexts)
  sums = [np.ones(1)]
  for table, prob_L, context_RxK in zip(tables[1:], probs[1:], contexts, strict=True):
    sums.append(run.empty(table.rows, np.float64))
    levels.append(_level(run, levels, sums, table, context_RxK, prob_L, bits))
  return Backoff(levels)


def room(piece: suffixes.Piece, shorter_N: np.ndarray, size: int) -> np.ndarray:
  """Returns 1 - sum P(w | h') over each row's links, in a vocabulary of `size`."""
  return np.maximum(1 - piece.sums(shorter_N), 0) * (piece.length_R < size)


def _level(
  run: Run,
  lower: Sequence[Level],
  sums: Sequence[np.ndarray],
  table: LinkTable,
  context_RxK: np.ndarray,
  prob_L: np.ndarray,
  bits: int | None,
) -> Level:
  """Also fills in sums[-1]: what each row sums to, with its weight rounded."""
  log_prob_L = run.empty(table.links, np.float32)
  log_backoff_R = run.empty(table.rows, np.float32)
  value_K = codebook.fit(prob_L, bits) if bits and table.links else None

  def fill(piece: suffixes.Piece) -> None:
    prob_N = prob_L[piece.links].astype(np.float64)
    room_R = room(piece, suffixes.shorter_probs(lower, piece), lower[0].table.links)
    if bits:
      excess_R = _shorter_sums(lower, sums, piece) - 1
      room_R = np.maximum(room_R + (room_R > 0) * excess_R, 0)
    if value_K is not None:
      prob_N = _rounded(piece, prob_N, value_K)
    seen_R = piece.sums(prob_N)
    weight_R = np.maximum(1 - seen_R, _LEAST_LEFTOVER) / np.maximum(room_R, 1e-30)
    weight_R = np.minimum(weight_R, _LARGEST_WEIGHT)
    prob_N *= piece.spread((1 - weight_R * room_R) / seen_R)
    exact_R = weight_R
    if bits and table.rows > _FEW_ROWS:
      steps_R = np.maximum(np.rint(np.arcsinh(weight_R) / _WEIGHT_STEP), 0.25)
      weight_R = np.sinh(steps_R * _WEIGHT_STEP)
    sums[-1][piece.rows] = 1 + (weight_R - exact_R) * room_R
    log_prob_L[piece.links] = np.log10(prob_N)
    log_backoff_R[piece.rows] = np.log10(weight_R)

  parallel.run(fill, suffixes.pieces(table, context_RxK))
  return Level(table, arrays.frozen(log_prob_L), arrays.frozen(log_backoff_R))


def _shorter_sums(
  lower: Sequence[Level], sums: Sequence[np.ndarray], piece: suffixes.Piece
) -> np.ndarray:
  """Returns the sum of P(w | h') over all words, for each row h."""
  tables, sum_R = [level.table for level in lower], np.ones(len(piece.length_R))
  for words in range(1, len(lower)):
    row_R = piece.suffix_rows(tables, words)
    sum_R = np.where(row_R >= 0, arrays.gather(sums[words], row_R), sum_R)
  return sum_R


def _rounded(
  piece: suffixes.Piece, prob_N: np.ndarray, value_K: np.ndarray
) -> np.ndarray:
  """Rounds to the nearest values, unless that would upset what a row leaves over.

  Such a row is first scaled, by the most that still leaves over nearly enough. If
  even the lowest values are too high, it stays exact.
  """
  rounded_N, left_R = codebook.rounded(prob_N, value_K), 1 - piece.sums(prob_N)
  is_upset_R = abs(1 - piece.sums(rounded_N) - left_R) >= _MOST_UPSET * left_R
  link_M, length_U = (
    np.flatnonzero(piece.spread(is_upset_R)),
    piece.length_R[is_upset_R],
  )
  row_M = np.repeat(np.arange(len(length_U)), length_U)

  def scaled(log_scale_U: np.ndarray) -> np.ndarray:
    return codebook.rounded(prob_N[link_M] * np.exp(log_scale_U)[row_M], value_K)

  step = np.diff(np.log(value_K), append=0).max()
  log_scale_U, most_U = np.full(len(length_U), -step), 1 - 0.9 * left_R[is_upset_R]
  for halvings in range(_HALVINGS):
    tried_U = log_scale_U + step / 2**halvings
    fits_U = np.bincount(row_M, scaled(tried_U), len(length_U)) <= most_U
    log_scale_U = np.where(fits_U, tried_U, log_scale_U)
  rounded_M = scaled(log_scale_U)
  fits_U = np.bincount(row_M, rounded_M, len(length_U)) <= most_U
  rounded_N[link_M] = np.where(fits_U[row_M], rounded_M, prob_N[link_M])
  return rounded_N
