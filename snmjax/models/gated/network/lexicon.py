"""Which words the class network tells apart."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from snmjax.features.fingerprints import Classes
from snmjax.host import arrays
from snmjax.models.gated.network import experts


class Lexicon(NamedTuple):
  """The S symbols that have embeddings: one for each of C classes, then frequent words.

  Attributes:
    class_KxS: Each symbol's class in each clustering, whose embedding it shares. They
      are numbered on from one clustering to the next.
    symbol_CxM: The symbol at each place of each class.
    prior_CxM: The log count of each place.
  """

  class_KxS: Any
  symbol_CxM: Any
  prior_CxM: Any


@dataclasses.dataclass(frozen=True)
class Seating:
  """Which words have an embedding, and which a place in their class, of their own."""

  own_F: np.ndarray
  place_V: np.ndarray
  places: int

  @classmethod
  def of(
    cls, class_V: np.ndarray, count_V: np.ndarray, settings: ConfigDict
  ) -> "Seating":
    own_F = np.argsort(-count_V, kind="stable")[: settings.words]
    own_F = own_F[count_V[own_F] > 0]
    by_class_F = own_F[np.argsort(class_V[own_F], kind="stable")]
    class_F = class_V[by_class_F]
    rank_F = np.arange(len(own_F)) - np.searchsorted(class_F, class_F)
    place_V = np.full(len(class_V), settings.places - 1, np.int32)
    place_V[by_class_F] = np.minimum(rank_F, settings.places - 1)
    return cls(own_F, place_V, settings.places)

  def symbols(self, class_V: np.ndarray) -> np.ndarray:
    symbol_V = class_V.copy()
    symbol_V[self.own_F] = class_V.max() + 1 + np.arange(len(self.own_F))
    return arrays.frozen(symbol_V)

  def lexicon(self, classes: Classes, count_V: np.ndarray) -> Lexicon:
    class_V = classes[max(classes)]
    symbol_V = self.symbols(class_V)
    mass_CxM = experts.masses(class_V, self.place_V, self.places, count_V)
    word_C = np.zeros(len(mass_CxM), int)
    word_C[class_V] = np.arange(len(class_V))  # Its rarest word speaks for a class.
    word_S = np.concatenate([word_C, self.own_F])
    firsts = [0, *itertools.accumulate(classes)]
    class_KxS = [
      c[word_S] + first for c, first in zip(classes.values(), firsts, strict=False)
    ]
    # The shared last place has the symbol of the class, as its rare words do.
    symbol_CxM = np.repeat(
      np.arange(len(mass_CxM), dtype=np.int32), self.places
    ).reshape(mass_CxM.shape)
    own_F = self.own_F[self.place_V[self.own_F] < self.places - 1]
    symbol_CxM[class_V[own_F], self.place_V[own_F]] = symbol_V[own_F]
    return Lexicon(np.stack(class_KxS), symbol_CxM, experts.priors(mass_CxM))
