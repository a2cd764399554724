"""Joins the n-grams of one order with their suffixes in the orders below."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snmjax.counts.table import LinkTable
from snmjax.features import fingerprints
from snmjax.host import arrays
from snmjax.models.backoff.model import Level


class Piece(NamedTuple):
  """R consecutive rows of an n-gram table, spelled out, and their N links."""

  rows: slice
  links: slice
  context_RxK: np.ndarray
  length_R: np.ndarray
  word_N: np.ndarray

  def spread(self, value_R: np.ndarray) -> np.ndarray:
    """Gives each link the value of its row."""
    return np.repeat(value_R, self.length_R)

  def sums(self, value_N: np.ndarray) -> np.ndarray:
    """Sums a value over each row's links."""
    return np.bincount(
      self.spread(np.arange(len(self.length_R))), value_N, len(self.length_R)
    )

  def suffix_rows(self, lower: Sequence[LinkTable], words: int) -> np.ndarray:
    """Returns the row in lower[words] of each context's last `words` words, or -1."""
    suffix_RxK = self.context_RxK[:, self.context_RxK.shape[1] - words :]
    return lower[words].find_rows(fingerprints.context_keys(suffix_RxK))


def pieces(table: LinkTable, context_RxK: np.ndarray) -> Iterator[Piece]:
  """Cuts a table into pieces that fit in the processor's cache."""
  for span in table.row_spans(1 << 16):
    rows = slice(span.start, span.stop)
    start_R = table.start_R[span.start : span.stop + 1]
    links = slice(int(start_R[0]), int(start_R[-1]))
    length_R = np.diff(start_R).astype(np.int64)
    yield Piece(rows, links, context_RxK[rows], length_R, table.word_L[links])


def descend(
  lower: Sequence[LinkTable], piece: Piece
) -> Iterator[tuple[int, np.ndarray | slice, np.ndarray, np.ndarray]]:
  """Backs a piece's links off through all lower orders, until each finds its word.

  Yields:
    The index of a table, the links that get as far as it, and their rows and links in
    it, or -1. Unless n-grams were dropped, all are found in the first table tried.
  """
  pending: np.ndarray | slice = slice(None)
  for words in reversed(range(len(lower))):
    row_N = piece.spread(piece.suffix_rows(lower, words))[pending]
    link_N = lower[words].find_links(row_N, piece.word_N[pending])
    yield words, pending, row_N, link_N
    if link_N.min(initial=0) >= 0:
      return
    pending = np.arange(len(piece.word_N))[pending][link_N < 0]


def shorter_probs(lower: Sequence[Level], piece: Piece) -> np.ndarray:
  """Returns P(w | h') for each link (h, w), given the finished levels below it."""
  log10_N = np.zeros(len(piece.word_N))
  for words, pending, row_N, link_N in descend([each.table for each in lower], piece):
    level = lower[words]
    if link_N.min(initial=0) >= 0:
      log10_N[pending] += level.log_prob_L.take(link_N)
    else:
      log10_N[pending] += np.where(
        link_N >= 0,
        arrays.gather(level.log_prob_L, link_N),
        arrays.gather(level.log_backoff_R, row_N),
      )
  return np.exp(log10_N * np.log(10))
