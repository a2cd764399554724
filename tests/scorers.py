"""Small scorers with traits that the tasks must respect in any family."""

import dataclasses

import numpy as np

from snmjax.models import base
from tests import helpers


@dataclasses.dataclass(frozen=True)
class Cache(base.Scorer):
  """Plus-one counts of the document's last 300 events, in batches of 50."""

  size: int
  is_normalized: bool = True
  history = 300
  batch_events = 50

  def _after(self, text, event):
    start = max(event - self.history, text.document_start(event))
    count_V = 1 + np.bincount(text.word_T[start:event], minlength=self.size)
    return count_V / count_V.sum() if self.is_normalized else count_V

  def score_batch(self, text, span):
    assert len(span) <= self.batch_events
    return np.log([self._after(text, event)[text.word_T[event]] for event in span])

  def distribution(self, text):
    return self._after(text, len(text) - 1)

  def unnormalized(self):
    return Cache(self.size, is_normalized=False)

  def describe(self):
    return {"parameters": 0}


def cache_model():
  model = helpers.trained("kn5")
  return dataclasses.replace(model, scorer=Cache(len(model.vocabulary)))
