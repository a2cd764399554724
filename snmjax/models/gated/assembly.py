"""Counts a recipe's tables, and puts a model's experts together."""

import numpy as np
from ml_collections import ConfigDict

from snmjax import arrays, progress
from snmjax.counts import builder
from snmjax.features.fingerprints import Classes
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


def _expert(
  entry: recipe.Entry,
  corpus: Corpus,
  config: ConfigDict,
  classes: Classes,
  keeps_unknown: bool,
  only_for: Text | None,
) -> Expert:
  pattern = entry.pattern
  if entry.scope:
    return Cache(pattern, list(entry.taus), entry.scope == "line", keeps_unknown)
  given_V = classes[max(classes)] if entry.is_within else None
  wanted = None
  if only_for is not None:
    wanted = (
      Scene(only_for, range(len(only_for)), classes, given_V).active(pattern).key_F
    )
  counts = builder.count(
    pattern,
    corpus.text,
    None if entry.source is None else corpus.sources[entry.source],
    classes,
    builder.word_to_the_left(pattern) if "n" in entry.statistics else None,
    config.block_events if "b" in entry.statistics else 0,
    given_V,
    wanted,
  )
  return Counted.of(pattern, entry.source, entry.statistics, counts)


def assemble(
  corpus: Corpus,
  config: ConfigDict,
  classes: Classes,
  network: Trained | None,
  only_for: Text | None = None,
) -> Gated:
  """Returns a model with no gate yet. Given `only_for`, it may lack other rows."""
  size = len(corpus.vocabulary)
  count_V = builder.word_counts(corpus.text.word_T, size)
  keeps_unknown = bool(count_V[UNKNOWN])
  count_V = np.maximum(count_V, 1)
  totals = {count: np.bincount(class_V, count_V) for count, class_V in classes.items()}
  shares = {
    count: arrays.frozen((count_V / totals[count][class_V]).astype(np.float32))
    for count, class_V in classes.items()
  }
  words: list[Expert] = [Floor(np.full(size, 1 / size, np.float32))]
  within: list[Expert] = []
  if network is not None:
    for stage, expert in zip(
      (words, within), network.experts(classes, count_V), strict=True
    ):
      stage.append(expert)
  entries = recipe.entries(config, len(corpus.sources))
  for entry in progress.track(entries, "Counting", "table"):
    expert = _expert(entry, corpus, config, classes, keeps_unknown, only_for)
    (within if entry.is_within else words).append(expert)
  if not within:
    return Gated(size, classes, shares, Stage(words))
  finest = max(classes)
  share_V, class_V = shares[finest], classes[finest]
  entropy_C = -np.bincount(class_V, share_V * np.log(share_V))
  told = np.array(
    [entropy_C, *np.log([np.bincount(class_V), totals[finest]])], np.float32
  )
  return Gated(
    size, classes, shares, Stage(words), Stage([Floor(share_V, told), *within])
  )
