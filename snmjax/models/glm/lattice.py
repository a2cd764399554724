"""The P = 2^K patterns over K context words, each named by the bits of its words.

Bit k stands for the word k + 1 back. Dropping a word clears a bit, so every pattern
comes after all that it falls back on.
"""

import functools

import numpy as np

from snmjax.features.pattern import Pattern
from snmjax.text.events import Text


@functools.cache
def pattern_of(bits: int) -> Pattern:
  return Pattern(tuple(k + 1 for k in range(bits.bit_length()) if bits >> k & 1))


def holds(words: int) -> np.ndarray:
  """Returns a P x K mask of the words that each pattern has."""
  return (np.arange(1 << words)[:, None] >> np.arange(words) & 1).astype(bool)


def longest(text: Text, span: range, words: int) -> np.ndarray:
  """Returns each event's first pattern: all the words that it can see, up to K."""
  reach_N = text.reach_T[span.start : span.stop].astype(np.int32)
  return (1 << np.minimum(reach_N, words)) - 1
