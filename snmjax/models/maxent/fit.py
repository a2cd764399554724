"""Trains a MaxEnt model: count its features, choose a trainer, and stop early."""

import dataclasses

import numpy as np
from ml_collections import ConfigDict

from snmjax import errors, progress
from snmjax.counts import classes
from snmjax.features import extractors
from snmjax.features.pattern import Pattern
from snmjax.host import arrays
from snmjax.models.maxent import (
  hierarchical,
  losses,
  nesting,
  problem,
  stochastic,
  training,
)
from snmjax.models.maxent.model import MaxEnt
from snmjax.runtime.run import Run
from snmjax.text.corpus import Corpus

MAX_SAMPLES = 100_000
MAX_CLASSES = 10_000

# What training holds in memory, as measured. Every step reads the tables at random, so
# they count too.
_LINK_BYTES, _LBFGS_LINK_BYTES, _ROW_BYTES, _EVENT_BYTES = 44, 160, 20, 16


def _of_classes(patterns: list[Pattern], count: int) -> list[Pattern]:
  return [dataclasses.replace(pattern, target_classes=count) for pattern in patterns]


def patterns_of(config: ConfigDict) -> list[Pattern]:
  """Returns the patterns of the softmax over words, then of that over classes."""
  patterns = extractors.patterns_of(config)
  return patterns + (_of_classes(patterns, config.classes) if config.classes else [])


def _suits_lbfgs(config: ConfigDict) -> bool:
  return (
    config.fit.loss == losses.EXACT
    and config.fit.shards == 1
    and not config.classes
    and nesting.is_nested(extractors.patterns_of(config))
  )


def check(config: ConfigDict) -> None:
  fit, require = config.fit, errors.require
  if any(pattern.tagged for pattern in extractors.patterns_of(config)):
    require(config.text.line_tags, "text.line_tags", False, "True, for line_tag")
  for key, least in config.cutoff.items():
    require(least >= 1, f"cutoff.{key}", least, "1 or more")
  for key, strength in config.penalty.items():
    require(0 <= strength < np.inf, f"penalty.{key}", strength, "0 or more")
  value = config.skip_value
  require(0 < value < np.inf, "skip_value", value, "a positive number")
  errors.require_choice("fit.loss", fit.loss, losses.LOSSES)
  optimizers = ("auto", *stochastic.OPTIMIZERS, hierarchical.OPTIMIZER)
  errors.require_choice("fit.optimizer", fit.optimizer, optimizers)
  for key in ("learning_rate", "accumulator"):
    require(0 < fit[key] < np.inf, f"fit.{key}", fit[key], "a positive number")
  for key in ("batch_size", "shards", "patience", "heldout_events"):
    require(fit[key] >= 1, f"fit.{key}", fit[key], "1 or more")
  require(fit.epochs >= 0, "fit.epochs", fit.epochs, "0 or more")
  require(0 < fit.decay <= 1, "fit.decay", fit.decay, "above 0 and at most 1")
  samples, count = fit.samples, config.classes
  require(1 <= samples <= MAX_SAMPLES, "fit.samples", samples, f"1 to {MAX_SAMPLES:,}")
  require(
    count == 0 or 2 <= count <= MAX_CLASSES,
    "classes",
    count,
    f"0 for none, or 2 to {MAX_CLASSES:,}",
  )
  if count:
    require(fit.loss == losses.EXACT, "fit.loss", fit.loss, "softmax, for classes")
  require(
    fit.optimizer != hierarchical.OPTIMIZER or _suits_lbfgs(config),
    "fit.optimizer",
    fit.optimizer,
    "adagrad or sgd: lbfgs needs the softmax loss, one shard, and no skips or classes",
  )


def problems_of(run: Run, corpus: Corpus, config: ConfigDict) -> list[problem.Problem]:
  """Counts the features of the softmax over words, then of that over classes."""
  text, size = corpus.text, len(corpus.vocabulary)
  patterns = extractors.patterns_of(config)
  if not config.classes:
    return [problem.count(run, patterns, text, size, None, config)]
  clusters = classes.cluster(run, text, size, [config.classes], config.seed)
  # Classes are renumbered, since an empty one would take probability from the words.
  used, class_W = np.unique(clusters[config.classes], return_inverse=True)
  class_W = arrays.frozen(class_W.astype(np.int32))
  return [
    problem.count(run, patterns, text, size, class_W, config),
    problem.count(
      run, _of_classes(patterns, len(used)), text, len(used), class_W, config
    ),
  ]


def _reserve(run: Run, problems: list[problem.Problem], link_bytes: int) -> None:
  tables = [table for one in problems for table in one.tables]
  run.reserve(
    sum(table.links * link_bytes + table.rows * _ROW_BYTES for table in tables)
    + len(problems[0].text) * _EVENT_BYTES,
    "MaxEnt's weights",
    "raise config.cutoff.ngrams or config.cutoff.skips",
  )


def trainers_of(run: Run, corpus: Corpus, config: ConfigDict) -> list[training.Trainer]:
  name, problems = config.fit.optimizer, problems_of(run, corpus, config)
  if name == "auto":
    name = hierarchical.OPTIMIZER if _suits_lbfgs(config) else "adagrad"
  is_lbfgs = name == hierarchical.OPTIMIZER
  _reserve(run, problems, _LBFGS_LINK_BYTES if is_lbfgs else _LINK_BYTES)
  if is_lbfgs:
    return [hierarchical.LbfgsTrainer(one, config) for one in problems]
  return [stochastic.StochasticTrainer(one, config, name) for one in problems]


def fit(run: Run, corpus: Corpus, config: ConfigDict) -> MaxEnt:
  def train(run: Run, corpus: Corpus, epochs: int) -> MaxEnt:
    return training.train(
      run, trainers_of(run, corpus, config), corpus.heldout, epochs, config
    )

  epochs = config.fit.epochs
  if corpus.heldout is None and config.fit.patience < epochs:
    split = corpus.with_heldout(run, config.fit.heldout_events)
    if split.heldout is not None:
      epochs = train(run.within("set aside"), split, epochs).epochs
      progress.log.info("Training on all of the text, for %d epochs.", epochs)
  return train(run, corpus, epochs)
