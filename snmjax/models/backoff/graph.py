"""A back-off model as one graph, and how often its own text would visit each part."""

from typing import NamedTuple

import numpy as np

from snmjax.counts import spelling
from snmjax.counts.table import offset_type_for
from snmjax.host import arrays, parallel
from snmjax.host.native import kernel
from snmjax.models.backoff import suffixes
from snmjax.models.backoff.model import Backoff
from snmjax.runtime.run import Run

_SETTLING_STEPS = 8  # After the longest contexts are first reached.
_LEAST_LOG10 = -30  # ARPA files write probability 0 as -99.


class Graph(NamedTuple):
  """All R rows and L links, numbered from the unigrams up. Row 0 is the empty context.

  Attributes:
    start_R: R + 1 offsets of the rows' links.
    prefix_R: The link that spells each row's context.
    parent_R: The row of its longest stored suffix.
    backoff_R: Its back-off weight.
    suffix_L: The link of each link's longest stored suffix.
    prob_L: P(w | h).
    shorter_L: P(w | h').
  """

  start_R: np.ndarray
  prefix_R: np.ndarray
  parent_R: np.ndarray
  backoff_R: np.ndarray
  suffix_L: np.ndarray
  prob_L: np.ndarray
  shorter_L: np.ndarray


class Traffic(NamedTuple):
  """Frequencies per event, in text that the model itself would generate.

  Attributes:
    context_R: f(h), of the context, whatever comes before it.
    visits_R: m(h), of reading h: it is the longest match, or is backed off to.
    ngram_L: F(h, w), of the n-gram, whatever comes before it.
  """

  context_R: np.ndarray
  visits_R: np.ndarray
  ngram_L: np.ndarray


def _linear(log10_N: np.ndarray) -> np.ndarray:
  return 10 ** np.maximum(log10_N, _LEAST_LOG10)


def build(run: Run, model: Backoff) -> Graph:
  tables = model.ngram_tables
  first_row_O = arrays.offsets(np.array([table.rows for table in tables]))
  first_link_O = arrays.offsets(np.array([table.links for table in tables]))
  rows, links = int(first_row_O[-1]), int(first_link_O[-1])
  index = offset_type_for(links)
  graph = Graph(
    start_R=run.zeros(rows + 1, index),
    prefix_R=run.zeros(rows, index),
    parent_R=run.zeros(rows, index),
    backoff_R=run.zeros(rows, np.float32),
    suffix_L=run.zeros(links, index),
    prob_L=run.zeros(links, np.float32),
    shorter_L=run.zeros(links, np.float32),
  )

  def fill(piece: suffixes.Piece) -> None:
    words = piece.context_RxK.shape[1]
    level, lower = model.levels[words], tables[:words]
    row_R = np.arange(piece.rows.start, piece.rows.stop) + first_row_O[words]
    link_N = np.arange(piece.links.start, piece.links.stop) + first_link_O[words]
    graph.start_R[row_R + 1] = (
      first_link_O[words] + piece.links.start + np.cumsum(piece.length_R)
    )
    graph.backoff_R[row_R] = _linear(level.log_backoff_R[piece.rows])
    graph.prob_L[link_N] = _linear(level.log_prob_L[piece.links])
    if not words:
      return
    prefix_R = spelling.prefix_links(lower[-1], piece.context_RxK)
    graph.prefix_R[row_R] = np.maximum(prefix_R, 0) + first_link_O[words - 1]
    for shorter in range(1, words):
      found_R = piece.suffix_rows(lower, shorter)
      graph.parent_R[row_R[found_R >= 0]] = found_R[found_R >= 0] + first_row_O[shorter]
    for shorter, pending, _, found_N in suffixes.descend(lower, piece):
      graph.suffix_L[link_N[pending]] = np.maximum(found_N, 0) + first_link_O[shorter]
    shorter_N = suffixes.shorter_probs(model.levels[:words], piece)
    graph.shorter_L[link_N] = np.maximum(shorter_N, 10.0**_LEAST_LOG10)

  for table, context_RxK in zip(tables, spelling.contexts(run, tables), strict=True):
    parallel.run(fill, suffixes.pieces(table, context_RxK))
  # The kernels trust these offsets, and the file may be damaged.
  np.minimum(graph.start_R, links, out=graph.start_R)
  return graph


def traffic(run: Run, graph: Graph, order: int) -> Traffic:
  """Finds the stationary distribution of the model's contexts, by power iteration.

  The chain rule over the lower orders would be far off for Kneser-Ney, whose lower
  orders are not marginals. This needs no counts, so it serves ARPA files too.
  """
  rows, links = len(graph.prefix_R), len(graph.prob_L)
  found = Traffic(*(run.zeros(length, np.float64) for length in (rows, rows, links)))
  context_R, visits_R, ngram_L = found
  for step in range(order + _SETTLING_STEPS):
    ngram_L.take(graph.prefix_R, out=visits_R, mode="clip")
    # The unigrams sum to 1, except at first and in a hand-made model.
    visits_R[0] = ngram_L[: graph.start_R[1]].sum() or 1
    # Whole steps would circle for ever in text that repeats itself.
    stride = 1 if step < order else 0.6
    visits_R *= stride / visits_R[0]
    context_R *= 1 - stride
    context_R += visits_R
    visits_R[:], ngram_L[:] = context_R, 0
    _step(*graph, *found)
  return found


@kernel
def _step(
  start_R: np.ndarray,
  prefix_R: np.ndarray,
  parent_R: np.ndarray,
  backoff_R: np.ndarray,
  suffix_L: np.ndarray,
  prob_L: np.ndarray,
  shorter_L: np.ndarray,
  context_R: np.ndarray,
  visits_R: np.ndarray,
  ngram_L: np.ndarray,
) -> None:
  """Generates one more word. Longer contexts go first, and correct their suffixes."""
  for row in range(len(prefix_R) - 1, -1, -1):
    visits = visits_R[row] = max(visits_R[row], 0.0)
    passed = visits * backoff_R[row]
    for link in range(np.int64(start_R[row]), np.int64(start_R[row + 1])):
      ngram_L[link] = max(ngram_L[link] + visits * prob_L[link], 0.0)
      if row:
        ngram_L[suffix_L[link]] += ngram_L[link] - passed * shorter_L[link]
    if row:
      visits_R[parent_R[row]] += passed - context_R[row]
