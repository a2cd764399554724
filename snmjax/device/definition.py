"""What a family provides to be scored in JAX."""

import abc
from typing import Any, Self

import jax

from snmjax.device.events import Events


class Definition(abc.ABC):
  """A model's equation as a pure function. Subclasses are `pytree`s of its arrays."""

  @abc.abstractmethod
  def log_probs(self, events: Events) -> jax.Array:
    """Returns ln P(target | context) for N events and Q targets."""

  def blank_memory(self, rows: int) -> Any:
    """Returns what a recurrent model holds before a sentence, for each of B rows."""
    return ()

  def remember(self, memory: Any, word_B: jax.Array) -> Any:
    """Returns the memory after one more word of context, the first of which is <s>."""
    return memory

  def normalized(self) -> Self:
    """Returns it with any stored sums of its weights taken afresh."""
    return self
