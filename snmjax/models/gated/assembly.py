"""Counts a recipe's tables, and puts a model's experts together."""

from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.counts import builder
from snmjax.features.fingerprints import Classes
from snmjax.host import arrays
from snmjax.models.gated import recipe
from snmjax.models.gated.cache import Cache
from snmjax.models.gated.counted import Counted
from snmjax.models.gated.expert import Expert, Scene
from snmjax.models.gated.floor import Floor
from snmjax.models.gated.model import Gated
from snmjax.models.gated.network_training import Trained
from snmjax.models.gated.stage import Stage
from snmjax.text.corpus import Corpus
from snmjax.text.events import UNKNOWN, Text


def count(
  kind: recipe.Entry | Counted,
  text: Text,
  span: range | None,
  classes: Classes,
  is_within: bool,
  block_events: int,
  only_for: Text | None = None,
) -> Counted:
  """Counts a table of some kind. Given `only_for`, other rows may be left out."""
  pattern, given_V, wanted = kind.pattern, None, None
  if is_within:
    given_V = classes[max(classes)]
  if only_for is not None:
    wanted = (
      Scene(only_for, range(len(only_for)), classes, given_V).active(pattern).key_F
    )
  witness = builder.word_to_the_left(pattern) if "n" in kind.statistics else None
  blocks = block_events if "b" in kind.statistics else 0
  counts = builder.count(pattern, text, span, classes, witness, blocks, given_V, wanted)
  return Counted.of(pattern, kind.source, kind.statistics, counts)


def assemble(
  corpus: Corpus,
  config: ConfigDict,
  classes: Classes,
  network: Trained | None,
  only_for: Text | None = None,
) -> Gated:
  """Returns a model with no gate yet. Given `only_for`, it may lack other rows."""
  text, blocks = corpus.text, config.block_events
  count_V = builder.word_counts(text.word_T, len(corpus.vocabulary))
  stages: list[list[Expert]] = [[], []]
  if network is not None:
    stages = [[expert] for expert in network.experts(classes, count_V)]
  entries = recipe.entries(config, len(corpus.sources))
  for entry in progress.track(entries, "Counting", "table"):
    experts = stages[entry.is_within]
    if entry.scope:
      keeps_unknown = bool(count_V[UNKNOWN])
      experts.append(
        Cache(entry.pattern, list(entry.taus), entry.scope == "line", keeps_unknown)
      )
    else:
      span = None if entry.source is None else corpus.sources[entry.source]
      experts.append(
        count(entry, text, span, classes, entry.is_within, blocks, only_for)
      )
  return with_floors(classes, count_V, *stages)


def with_floors(
  classes: Classes,
  count_V: np.ndarray,
  words: Sequence[Expert],
  within: Sequence[Expert] = (),
) -> Gated:
  """Puts before each stage's experts the one that reaches every word."""
  size, count_V = len(count_V), np.maximum(count_V, 1)
  totals = {k: np.bincount(class_V, count_V) for k, class_V in classes.items()}
  shares = {
    k: arrays.frozen((count_V / totals[k][class_V]).astype(np.float32))
    for k, class_V in classes.items()
  }
  stages = [Stage([Floor(np.full(size, 1 / size, np.float32)), *words])]
  if within:
    finest = max(classes)
    share_V, class_V = shares[finest], classes[finest]
    entropy_C = -np.bincount(class_V, share_V * np.log(share_V))
    told = [entropy_C, *np.log([np.bincount(class_V), totals[finest]])]
    stages.append(Stage([Floor(share_V, np.array(told, np.float32)), *within]))
  return Gated(size, classes, shares, *stages)
