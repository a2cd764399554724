"""Adds text to a class model. Old words keep their classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from snmjax import arrays
from snmjax.counts import builder
from snmjax.features import classes
from snmjax.models import hooks
from snmjax.models.backoff import updating
from snmjax.models.class_ngram import fit
from snmjax.models.class_ngram.model import ClassNgram, in_classes
from snmjax.text.events import Text


def updater(scorer: ClassNgram, config: Mapping[str, Any]) -> hooks.Updater:
  add_classes = updating.updater(scorer.transitions, fit.transition_config(True))

  def update(text: Text, size: int) -> ClassNgram:
    assert scorer.count_V is not None
    # New words are rare ones, so they start in the class with the most words.
    word_C = np.bincount(scorer.class_V)
    class_V = arrays.padded(scorer.class_V, size, 1 + int(word_C[1:].argmax()))
    is_new_V = np.arange(size) >= len(scorer.class_V)
    (class_V,) = classes.place_new_words(
      {len(word_C): class_V}, text, is_new_V
    ).values()
    count_V = builder.word_counts(text.word_T, size)
    count_V[: len(scorer.count_V)] += scorer.count_V.astype(np.int64)
    transitions = add_classes(in_classes(text, class_V), len(word_C))
    return ClassNgram.build(class_V, count_V, transitions, keep=True)

  return update
