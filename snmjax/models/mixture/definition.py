"""Mixtures in JAX."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import pytree, static
from snmjax.models import family
from snmjax.models.mixture.model import Mixture
from snmjax.runtime.run import Run


@pytree
class PureMixture(Definition):
  """P(w | h) = sum_m softmax(logit)_m share_m(w) P_m(w | h).

  Member m reads a word that it lacks as <unk>, and gives it a share of <unk>'s mass.
  """

  members: list[Definition]
  logit_M: Any
  read_as_MxV: Any
  share_MxV: Any
  sizes: tuple[int, ...] = static()

  def log_probs(self, events: Events) -> jax.Array:
    def term(m: int, log_weight: jax.Array) -> jax.Array:
      own = events.translated(self.read_as_MxV[m], self.sizes[m])
      own = dataclasses.replace(own, memory=events.memory[m])
      log_NxQ = events.by_word(self.members[m].log_probs(own), self.read_as_MxV[m])
      return log_weight + jnp.log(events.at_targets(self.share_MxV[m])) + log_NxQ

    terms = [term(*pair) for pair in enumerate(jax.nn.log_softmax(self.logit_M))]
    return jax.nn.logsumexp(jnp.stack(terms), axis=0)

  def blank_memory(self, rows: int) -> Any:
    return [member.blank_memory(rows) for member in self.members]

  def remember(self, memory: Any, word_B: jax.Array) -> Any:
    return [
      member.remember(memory[m], self.read_as_MxV[m, word_B])
      for m, member in enumerate(self.members)
    ]

  def normalized(self) -> Self:
    return dataclasses.replace(self, members=[m.normalized() for m in self.members])


def define(run: Run, scorer: Mixture) -> Definition:
  members = scorer.members
  return PureMixture(
    [family.definition(run, member.scorer) for member in members],
    np.log(np.maximum(scorer.weights, np.finfo(np.float32).tiny)),
    np.stack([member.read_as_V for member in members]),
    np.stack([member.share_V for member in members]),
    tuple(member.size for member in members),
  )
