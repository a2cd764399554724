"""What every family provides, and all that tasks may rely on."""

import abc
from typing import Any

import numpy as np

from snmjax import parallel
from snmjax.text.events import Text


class Scorer(abc.ABC):
  """A distribution over the next word, on word ids. Its methods are thread-safe.

  Subclasses are frozen dataclasses of arrays and plain values, listed in
  `formats.stored`, which is all that saving and loading need.
  """

  @property
  def history(self) -> int:
    """How many earlier events of a document it reads, beyond the sentence."""
    return 0

  @property
  def batch_events(self) -> int:
    """How many events to score at once; the default keeps them in the cache."""
    return 1 << 14

  def log_probs(self, text: Text, span: range | None = None) -> np.ndarray:
    """Returns ln P(word | context) for each event of a span, or of all the text."""
    batches = parallel.spans(
      range(len(text)) if span is None else span, self.batch_events
    )
    return np.concatenate([np.zeros(0), *(self.score_batch(text, b) for b in batches)])

  @abc.abstractmethod
  def score_batch(self, text: Text, span: range) -> np.ndarray:
    """Returns ln P(word | context) for a span of 1 to `batch_events` events."""

  @abc.abstractmethod
  def distribution(self, text: Text) -> np.ndarray:
    """Returns P(word | context) for every word, in place of the text's last event."""

  @abc.abstractmethod
  def describe(self) -> dict[str, Any]:
    """Returns JSON-ready facts for `info`, among them the number of `parameters`."""


def last_event(text: Text) -> range:
  return range(len(text) - 1, len(text))
