"""The class model in JAX."""

from typing import Any

import jax
import jax.numpy as jnp

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import pytree, static
from snmjax.models import family
from snmjax.models.class_ngram.model import ClassNgram
from snmjax.runtime.run import Run


@pytree
class PureClassNgram(Definition):
  """P(w | h) = P(class of w | classes of h) P(w | its class)."""

  transitions: Definition
  class_V: Any
  emission_V: Any
  classes: int = static()

  def log_probs(self, events: Events) -> jax.Array:
    log_NxC = self.transitions.log_probs(events.translated(self.class_V, self.classes))
    emission_NxQ = events.at_targets(self.emission_V)
    return events.by_word(log_NxC, self.class_V) + jnp.log(emission_NxQ)


def define(run: Run, scorer: ClassNgram) -> Definition:
  transitions, class_V = family.definition(run, scorer.transitions), scorer.class_V
  return PureClassNgram(transitions, class_V, scorer.emission_V, int(class_V.max()) + 1)
