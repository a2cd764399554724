"""Trains a gated SNM: classes, tables and the network from counts, then the gate."""

import dataclasses

import numpy as np
from ml_collections import ConfigDict

from snmjax import arrays, parallel, progress
from snmjax.counts import builder
from snmjax.features import classes as clustering
from snmjax.features.fingerprints import Classes
from snmjax.models.gated import gate_training, recipe
from snmjax.models.gated.cache import Cache
from snmjax.models.gated.counted import Counted
from snmjax.models.gated.expert import Evidence, Expert, Scene
from snmjax.models.gated.floor import Floor
from snmjax.models.gated.model import Gated
from snmjax.models.gated.stage import Stage
from snmjax.text.corpus import Corpus
from snmjax.text.events import UNKNOWN, Text


def check(config: ConfigDict) -> None:
  recipe.entries(config)


def class_counts(config: ConfigDict) -> list[int]:
  """Returns the sizes of the clusterings that a config needs."""
  entries = recipe.entries(config)
  return sorted({count for entry in entries for count in entry.pattern.class_counts})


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
  learned: list[Expert],
  only_for: Text | None = None,
) -> Gated:
  """Returns a model with no gate yet. Given `only_for`, it may lack other rows."""
  size = len(corpus.vocabulary)
  count_V = np.bincount(corpus.text.word_T, minlength=size)
  keeps_unknown = bool(count_V[UNKNOWN])
  count_V = np.maximum(count_V, 1)
  totals = {count: np.bincount(class_V, count_V) for count, class_V in classes.items()}
  shares = {
    count: arrays.frozen((count_V / totals[count][class_V]).astype(np.float32))
    for count, class_V in classes.items()
  }
  words: list[Expert] = [Floor(np.full(size, 1 / size, np.float32)), *learned]
  within: list[Expert] = []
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


def gather_evidence(model: Gated, text: Text, most_events: int) -> list[Evidence]:
  """Returns each stage's evidence on a text, or on evenly spaced parts of it."""
  spans = parallel.spans(range(len(text)), min(model.batch_events, most_events))
  kept = np.linspace(
    0, len(spans) - 1, min(len(spans), -(-most_events // len(spans[0])))
  )
  with parallel.one_blas_thread():
    parts = parallel.run(lambda at: model.observe(text, spans[round(at)]), kept)
  return [
    Evidence(*(np.concatenate(pieces, axis=1) for pieces in zip(*stage, strict=True)))
    for stage in zip(*parts, strict=True)
    if stage[0] is not None
  ]


def with_gates(model: Gated, gates: list) -> Gated:
  within = model.within and Stage(model.within.experts, gates[1])
  return dataclasses.replace(
    model, words=Stage(model.words.experts, gates[0]), within=within
  )


def fit(corpus: Corpus, config: ConfigDict) -> Gated:
  size, most = len(corpus.vocabulary), config.gate.max_events
  split = corpus.with_heldout(most, config.gate.share, config.gate.block_events)
  classes = clustering.cluster(
    split.text, size, class_counts(config), config.seed, config.class_passes
  )
  learned: list[Expert] = []
  if split.heldout is None:
    return assemble(corpus, config, classes, learned)
  model = assemble(
    split, config, classes, learned, None if split is corpus else split.heldout
  )
  stages = gather_evidence(model, split.heldout, most)
  gates = gate_training.learn(stages, model.uses_within_K, config.gate, config.seed)
  if split is not corpus:
    is_new_V = np.bincount(split.text.word_T, minlength=size) == 0
    classes = clustering.place_new_words(classes, corpus.text, is_new_V)
    model = assemble(corpus, config, classes, learned)
  return with_gates(model, gates)
