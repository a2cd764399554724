"""Arranges the vocabulary in classes of bounded size, so the output has one shape."""

from typing import Any, NamedTuple

import numpy as np


class Layout(NamedTuple):
  """V words, each at one of the M places of one of C classes.

  Attributes:
    class_V: Each word's class.
    place_V: Its place there.
    cluster_C: The cluster of similar words that each class was cut from.
    prior_CxM: The log count of the word at each place, or -inf where there is none.
  """

  class_V: Any
  place_V: Any
  cluster_C: Any
  prior_CxM: Any


def arrange(cluster_V: np.ndarray, count_V: np.ndarray, places: int) -> Layout:
  """Cuts each cluster into classes of `places` words, the most frequent first."""
  ranked_V = np.lexsort((-count_V, cluster_V))
  sorted_V = cluster_V[ranked_V]
  rank_V = np.arange(len(ranked_V)) - np.searchsorted(sorted_V, sorted_V)
  opens_V = rank_V % places == 0
  class_V, place_V = np.empty((2, len(ranked_V)), np.int32)
  class_V[ranked_V], place_V[ranked_V] = np.cumsum(opens_V) - 1, rank_V % places
  prior_CxM = np.full((opens_V.sum(), places), -np.inf, np.float32)
  prior_CxM[class_V, place_V] = np.log(np.maximum(count_V, 1))
  return Layout(class_V, place_V, sorted_V[opens_V], prior_CxM)
