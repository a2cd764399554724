"""What every family provides, and all that tasks may rely on."""

import abc
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from snmjax.counts import lookup
from snmjax.counts.table import LinkTable
from snmjax.errors import Error
from snmjax.host import arrays, parallel
from snmjax.models.explanation import Reason
from snmjax.text.events import MAX_REACH, Text


class Scorer(abc.ABC):
  """A distribution over the next word, on word ids. Its methods are thread-safe.

  Subclasses are frozen dataclasses of arrays and plain values, listed in their
  family's `stored`, which is all that saving and loading need.
  """

  def __getstate__(self) -> dict[str, Any]:
    # Cached properties may hold addresses, which mean nothing in another process.
    kind = type(self)
    return {
      name: value
      for name, value in vars(self).items()
      if not isinstance(getattr(kind, name, None), functools.cached_property)
    }

  @property
  def history(self) -> int:
    """How many earlier events of a document it reads, beyond the sentence."""
    return 0

  @property
  def is_normalized(self) -> bool:
    """Whether its scores sum to one. Only then do they give a perplexity."""
    return True

  def unnormalized(self) -> "Scorer":
    """Returns a variant that gives raw scores, where the family has one."""
    raise Error("This model has no unnormalised scores. Leave --unnormalized out.")

  @property
  def ngram_tables(self) -> list[LinkTable]:
    """Its unpadded n-gram tables of orders 1, 2, ..., closed under prefixes, if any."""
    return []

  @property
  def context_words(self) -> int:
    """How far back in its own sentence an event may read, <s> included."""
    return len(self.ngram_tables) - 1 if self.ngram_tables else MAX_REACH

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

  def matched_orders(self, text: Text, span: range) -> np.ndarray:
    """Returns the order of the longest stored n-gram that ends at each event."""
    order_N = np.ones(len(span), np.int64)
    for order, match in enumerate(
      lookup.match_ngrams(self.ngram_tables, text, span), 1
    ):
      order_N[match.event_F[match.link_F >= 0] - span.start] = order
    return order_N

  def explain(self, text: Text, words: Sequence[str]) -> list[Reason]:
    """Returns the terms of the last event's probability. `words` spells the ids."""
    raise Error("Only gated, SNM and interpolated n-gram models can be explained.")

  @abc.abstractmethod
  def score_batch(self, text: Text, span: range) -> np.ndarray:
    """Returns ln P(word | context) for a span of 1 to `batch_events` events."""

  @abc.abstractmethod
  def distribution(self, text: Text) -> np.ndarray:
    """Returns P(word | context) for every word, in place of the text's last event."""

  @abc.abstractmethod
  def describe(self) -> dict[str, Any]:
    """Returns JSON-ready facts for `info`, among them the number of `parameters`."""


def known_orders(scorer: Scorer, text: Text) -> np.ndarray:
  """`matched_orders` of a whole text."""
  batches = parallel.spans(range(len(text)), scorer.batch_events)
  found = parallel.imap(lambda span: scorer.matched_orders(text, span), batches)
  return np.concatenate(list(map(arrays.narrow, found)))


def last_event(text: Text) -> range:
  return range(len(text) - 1, len(text))


def leading_orders(by_order: Mapping[int, LinkTable]) -> list[LinkTable]:
  """Returns the tables of orders 1, 2, ..., up to the first that is missing."""
  orders = itertools.takewhile(by_order.__contains__, itertools.count(1))
  return [by_order[order] for order in orders]
