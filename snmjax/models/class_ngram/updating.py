"""Adds text to a class model. Old words keep their classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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
    used = int(scorer.class_V.max()) + 1
    is_new_V = np.arange(size) >= len(scorer.class_V)
    class_V = classes.place_new_words({used: scorer.class_V}, text, is_new_V)[used]
    count_V = builder.word_counts(text.word_T, size)
    count_V[: len(scorer.count_V)] += scorer.count_V.astype(np.int64)
    transitions = add_classes(in_classes(text, class_V), used)
    return ClassNgram.build(class_V, count_V, transitions, keep=True)

  return update
