"""An n-gram MaxEnt model is exactly a back-off model."""

import numpy as np

from snmjax.host import arrays
from snmjax.models.backoff.model import Backoff, Level
from snmjax.models.maxent import nesting
from snmjax.models.maxent.model import MaxEnt
from snmjax.runtime.run import Run


def exact_backoff(run: Run, model: MaxEnt) -> Backoff | None:
  """Returns the equal back-off model, or None where skips or classes rule one out.

  A link holds P(w | h), and any other word has P(w | h') Z(h') / Z(h).
  """
  words = model.factors[0]
  if words.z_by_table is None or not model.is_normalized:
    return None
  log_z = [np.log10(z_R) for z_R in words.z_by_table]
  log_prob_L = np.log10(words.scale_K[words.slots[0]]) - log_z[0]
  levels = [
    Level(
      words.tables[0], arrays.frozen(log_prob_L), arrays.frozen(np.zeros(1, np.float32))
    )
  ]
  for index, up in enumerate(nesting.parents(run, words.tables), 1):
    table = words.tables[index]
    log_backoff_R = log_z[index - 1][up.row_R] - log_z[index]
    log_prob_L = log_prob_L[up.link_L]
    log_prob_L += np.log10(words.scale_K[words.slots[index]])
    log_prob_L += log_backoff_R.repeat(table.row_lengths())
    levels.append(Level(table, arrays.frozen(log_prob_L), arrays.frozen(log_backoff_R)))
  return Backoff(levels)
