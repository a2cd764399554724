"""Adds text to a generalized LM's counts. Its weights stay as they were learned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from snmjax import progress
from snmjax.counts import adding
from snmjax.counts.builder import Counts
from snmjax.models import base
from snmjax.models.family import Updater
from snmjax.models.glm import counting, lattice
from snmjax.models.glm.model import Glm
from snmjax.runtime.run import Run
from snmjax.text.events import Text


def updater(run: Run, scorer: Glm, config: Mapping[str, Any]) -> Updater:
  def update(text: Text, size: int) -> Glm:
    known_T, words, nodes = base.known_orders(scorer, text), scorer.context_words, []
    for bits, node in enumerate(progress.track(scorer.nodes, "Counting", "table")):
      # With its fillers, a link is the whole n-gram that reaches this far back.
      reach_T = np.minimum(text.reach_T, min(bits.bit_length() + 1, words))
      old, witness = Counts(node.table, node.count_L), counting.fillers(bits, words)
      pattern = lattice.pattern_of(bits)
      nodes.append(
        counting.node_of(
          run,
          adding.add_text(run, old, pattern, text, size, witness, known_T > reach_T),
        )
      )
    return Glm(nodes, scorer.weights)

  return update
