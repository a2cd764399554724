"""Keeps the n-gram tables of a model closed under prefixes when it is pruned."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax.counts import spelling
from snmjax.runtime.run import Run


def protect_prefixes(
  run: Run, matrices: Sequence[Any], worth: Sequence[np.ndarray]
) -> None:
  """Makes the link that spells an n-gram's context worth more than the n-gram.

  Each matrix has a `source`, a `pattern` and a `table`; the first is the unigrams'.
  Rows above a missing order cannot be spelled, so there every possible prefix stays.
  """
  index = {(m.source, m.pattern.ngram_order): i for i, m in enumerate(matrices)}
  for source in {matrix.source for matrix in matrices}:
    chain = [0]
    while (source, len(chain) + 1) in index:
      chain.append(index[source, len(chain) + 1])
    for (other, order), i in index.items():
      if other == source and order > len(chain) and (source, order + 1) in index:
        worth[i][:] = np.inf
    tables = [matrices[i].table for i in chain]
    contexts = list(spelling.contexts(run, tables))
    for words in range(len(chain) - 1, 1, -1):
      table, lower_L = tables[words], worth[chain[words - 1]]
      best_R = np.maximum.reduceat(worth[chain[words]], table.start_R[:-1])
      link_R = spelling.prefix_links(tables[words - 1], contexts[words])
      lower_L[link_R] = np.maximum(lower_L[link_R], np.nextafter(best_R, np.inf))
