"""Trains a gated SNM: classes, tables and the network from counts, then the gate."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from snmjax import arrays, errors, parallel, progress
from snmjax import config as configs
from snmjax.counts import builder
from snmjax.features import classes as clustering
from snmjax.features.fingerprints import Classes
from snmjax.features.pattern import Pattern
from snmjax.models.gated import gate, gate_training, network_training, recipe
from snmjax.models.gated.cache import Cache
from snmjax.models.gated.counted import Counted
from snmjax.models.gated.expert import Evidence, Expert, Scene
from snmjax.models.gated.floor import Floor
from snmjax.models.gated.model import Gated
from snmjax.models.gated.network_training import Trained
from snmjax.models.gated.stage import Stage
from snmjax.scale import checkpoints
from snmjax.text.corpus import Corpus
from snmjax.text.events import BOUNDARY, MAX_REACH, UNKNOWN, Text

_ALONE_SHARE = 0.15
_USAGE_EVENTS = 20_000


def check(config: ConfigDict) -> None:
  entries, network = recipe.entries(config), config.network
  needs_classes = network.epochs or any(entry.is_within for entry in entries)
  errors.require(
    class_counts(config) or not needs_classes,
    "tables",
    config.tables,
    "a list with a table of classes, such as (1)>800, for |class or the network",
  )
  errors.require(
    config.text.line_tags or not any(entry.pattern.tagged for entry in entries),
    "text.line_tags",
    False,
    "True, for a table that reads the tag",
  )
  values = configs.flat(config)
  for key in (
    "class_passes",
    "gate.weight_decay",
    "network.epochs",
    "network.weight_decay",
  ):
    errors.require(0 <= values[key] < np.inf, key, values[key], "0 or more")
    del values[key]
  for key, value in values.items():
    if (
      key.startswith(("gate.", "network.")) and key != "network.dropout"
    ) or key == "block_events":
      numbers = value if isinstance(value, tuple | list) else [value]
      is_fine = all(0 < n < np.inf and (n is value or type(n) is int) for n in numbers)
      errors.require(is_fine, key, value, "positive numbers")
  errors.require(
    config.gate.share <= 0.5, "gate.share", config.gate.share, "at most 0.5"
  )
  errors.require(
    0 <= network.dropout < 1, "network.dropout", network.dropout, "0 to below 1"
  )
  errors.require(
    network.recent <= network.window <= MAX_REACH,
    "network.window",
    network.window,
    f"network.recent to {MAX_REACH}",
  )


def patterns_of(config: ConfigDict) -> list[Pattern]:
  return [entry.pattern for entry in recipe.entries(config) if not entry.scope]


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


def gather_evidence(model: Gated, text: Text, most_events: int) -> list[Evidence]:
  """Returns each stage's evidence on a text, or on evenly spaced parts of it."""
  spans = parallel.spans(range(len(text)), min(model.batch_events, most_events))
  count = min(len(spans), math.ceil(most_events / len(spans[0])))
  views = [(text, spans[i * len(spans) // count]) for i in range(count)]
  if model.history:  # The gate must also know lines that are scored on their own.
    first_D = np.append(0, np.flatnonzero(text.word_T[:-1] == BOUNDARY) + 1)
    alone = dataclasses.replace(text, document_D=first_D)
    views += [(alone, span[: math.ceil(len(span) * _ALONE_SHARE)]) for _, span in views]
  with parallel.one_blas_thread():
    parts = parallel.run(lambda view: model.observe(*view), views)
  return [
    Evidence(*(np.concatenate(pieces, axis=1) for pieces in zip(*stage, strict=True)))
    for stage in zip(*parts, strict=True)
  ]


def learn_gates(model: Gated, heldout: Text, config: ConfigDict) -> list[Any]:
  """Returns each stage's gate, and its channels' usage."""
  stages = gather_evidence(model, heldout, config.gate.max_events)
  gates = gate_training.learn(stages, model.uses_within_K, config.gate, config.seed)
  sample = slice(None, None, stages[0].prob_KxN.shape[1] // _USAGE_EVENTS + 1)
  return [
    (
      params,
      gate.weights(params, s.input_IxN[:, sample], s.live_KxN[:, sample]).mean(axis=1),
    )
    for params, s in zip(gates, stages, strict=True)
  ]


def fit(corpus: Corpus, config: ConfigDict) -> Gated:
  size, settings = len(corpus.vocabulary), config.gate
  split = corpus.with_heldout(
    settings.max_events, settings.share, settings.block_events
  )
  count_V = builder.word_counts(split.text.word_T, size)
  classes = checkpoints.stage(
    "classes",
    lambda: clustering.cluster(
      split.text, size, class_counts(config), config.seed, config.class_passes
    ),
  )
  if (heldout := split.heldout) is None:
    progress.log.warning(
      "The text is too short to set any aside; channels weigh alike."
    )
    return assemble(corpus, config, classes, None)
  network = None
  if config.network.epochs:
    network = network_training.learn(
      split.text, classes, count_V, config.network, config.seed
    )
  model = assemble(
    split, config, classes, network, None if split is corpus else heldout
  )
  gates = checkpoints.stage(
    "gate", functools.partial(learn_gates, model, heldout, config)
  )
  if split is not corpus:
    del model, split
    classes = clustering.place_new_words(classes, corpus.text, count_V == 0)
    model = assemble(corpus, config, classes, network)
  return model.with_stages(
    [
      Stage(stage.experts, *learned)
      for stage, learned in zip(model.stages, gates, strict=True)
    ]
  )
