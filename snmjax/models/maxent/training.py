"""The loop over epochs: parameter mixing, early stopping and the divergence check."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.errors import Error
from snmjax.host import parallel
from snmjax.models.maxent import hierarchical, stochastic
from snmjax.models.maxent.model import MaxEnt
from snmjax.models.maxent.problem import Weights
from snmjax.runtime.run import Run
from snmjax.text.events import Text

Trainer = stochastic.StochasticTrainer | hierarchical.LbfgsTrainer

_BLOCK_EVENTS = 1 << 11
_PROBE_EVENTS = 1 << 12  # Of the training text, to notice divergence.
_BLOW_UP = np.log(2)  # A run has diverged once it doubles a perplexity.
_HOPELESS = np.log(1e4)  # No mere overfitting is this much worse than unigrams.


class Descent(NamedTuple):
  """All that passes from one epoch to the next: a pytree of arrays.

  Attributes:
    states: Each factor's trainer's.
    epochs: How many are done.
    best_weights: Each factor's, after the best epoch.
    best_epoch: That with the least held-out loss, or the last if there is no such text.
    best_loss: Its held-out -ln P an event.
    has_blown_up: Whether the last epoch was so much worse that the run must end.
  """

  states: list[Any]
  epochs: np.ndarray
  best_weights: list[Weights]
  best_epoch: np.ndarray
  best_loss: np.ndarray
  has_blown_up: np.bool_ = np.False_


def train_shard(
  trainers: Sequence[Trainer], states: Sequence[Any], shard: range, seed: int
) -> list[Any]:
  """Returns each factor's state after one epoch on one shard. It is pure."""
  return [
    trainer.epoch(state, shard, seed)
    for trainer, state in zip(trainers, states, strict=True)
  ]


def shards(events: int, epoch: int, config: ConfigDict) -> list[tuple[range, int]]:
  """Returns each shard's events, and its seed for this epoch."""
  count = min(config.fit.shards, events)
  cuts = [events * index // count for index in range(count + 1)]
  seeds = np.random.SeedSequence([config.seed, epoch]).generate_state(count)
  return list(zip(map(range, cuts, cuts[1:]), seeds.tolist(), strict=True))


def mixed_epoch(
  run: Run, trainers: Sequence[Trainer], now: Descent, config: ConfigDict
) -> list[Any]:
  """Trains each shard from the same states, and averages the results (Section 4)."""
  jobs = shards(len(trainers[0].problem.text), int(now.epochs), config)
  start = now.states  # A worker is sent these, and not the whole run.

  def train_one(job: tuple[range, int]) -> list[Any]:
    return train_shard(trainers, start, *job)

  # A lone shard would only carry its weights to a worker and back.
  results = (run.imap_or_map if len(jobs) > 1 else map)(train_one, jobs)
  mean = next(results)
  for seen, states in enumerate(results, 2):
    mean = jax.tree.map(lambda old, new, n=seen: old + (new - old) / n, mean, states)
  return mean


def _model(run: Run, trainers: Sequence[Trainer], weights: Sequence[Weights]) -> MaxEnt:
  pairs = zip(trainers, weights, strict=True)
  return MaxEnt([trainer.problem.factor(run, own) for trainer, own in pairs])


def _measure(model: MaxEnt, text: Text, most: int) -> tuple[float, np.ndarray]:
  """Returns -ln P an event, and each event's ln Z, on evenly spaced blocks."""
  blocks = parallel.spans(range(len(text)), min(_BLOCK_EVENTS, most))
  chosen = blocks[:: -(-len(text) // most)]
  found = parallel.run(lambda block: model.log_scores_and_z(text, block), chosen)
  log_score_N, log_z_N = np.concatenate(found, axis=1)
  return float(np.mean(log_z_N - log_score_N)), log_z_N


def _losses(
  run: Run,
  trainers: Sequence[Trainer],
  weights: Sequence[Weights],
  heldout: Text | None,
  most: int,
) -> tuple[float, float]:
  """Returns -ln P an event of training and held-out text; inf after an overflow."""
  with np.errstate(all="ignore"):
    model = _model(run, trainers, weights)
    for factor in model.factors:
      for value_N in (factor.scale_K, *(factor.z_by_table or [])):
        if not 0 < value_N.min(initial=1) <= value_N.max(initial=1) < np.inf:
          return np.inf, np.inf
    loss, _ = _measure(model, trainers[0].problem.text, _PROBE_EVENTS)
    return loss, loss if heldout is None else _measure(model, heldout, most)[0]


def train(
  run: Run,
  trainers: Sequence[Trainer],
  heldout: Text | None,
  epochs: int,
  config: ConfigDict,
) -> MaxEnt:
  """Trains for up to `epochs`, and returns the model of the best one."""
  fit, name = config.fit, "training" if heldout is None else "held-out"
  states = [trainer.init() for trainer in trainers]
  weights = [state.weights for state in states]
  unigram_train_loss, unigram_loss = _losses(
    run, trainers, weights, heldout, fit.heldout_events
  )
  # On a few words of text, one noisy step can move the loss that far.
  slack = _BLOW_UP + 10 / np.sqrt(len(trainers[0].problem.text))

  def advance(now: Descent, _: int) -> Descent:
    states, epoch = mixed_epoch(run, trainers, now, config), np.array(now.epochs + 1)
    now = now._replace(states=states, epochs=epoch)
    weights = [state.weights for state in states]
    train_loss, loss = _losses(run, trainers, weights, heldout, fit.heldout_events)
    if not (
      train_loss < unigram_train_loss + slack and loss < unigram_loss + _HOPELESS
    ):
      raise _diverged(int(epoch), fit)
    progress.log.info("Epoch %d: %s perplexity %.2f.", epoch, name, np.exp(loss))
    if heldout is None or loss < now.best_loss:
      return Descent(states, epoch, weights, epoch, np.array(loss))
    if loss > now.best_loss + _BLOW_UP:
      warning = _diverged(int(epoch), fit)
      progress.log.warning("%s Keeping epoch %d.", warning, now.best_epoch)
      return now._replace(has_blown_up=np.True_)
    return now

  def is_done(now: Descent) -> bool:
    return bool(now.has_blown_up or now.epochs - now.best_epoch >= fit.patience)

  now = Descent(states, np.array(0), weights, np.array(0), np.array(np.inf))
  del states, weights
  now = run.epochs("training", epochs, now, advance, is_done)

  if now.best_epoch and now.best_loss > unigram_loss + _BLOW_UP:
    progress.log.warning(
      "Unigrams fit the held-out text far better than this model does. Either training "
      "diverged, or that text is unlike the training text."
    )
  model = _model(run, trainers, now.best_weights)
  text = trainers[0].problem.text if heldout is None else heldout
  _, log_z_N = _measure(model, text, fit.heldout_events)
  return dataclasses.replace(
    model,
    epochs=int(now.best_epoch),
    log_z_mean=float(log_z_N.mean()),
    log_z_variance=float(log_z_N.var()),
    log_z_text="train" if heldout is None else "heldout",
  )


def _diverged(epoch: int, fit: ConfigDict) -> Error:
  remedy = "Lower config.fit.learning_rate or config.fit.batch_size."
  if fit.loss == "importance":
    remedy = (
      "Importance sampling is unstable: raise config.fit.samples, or set "
      "config.fit.loss to sampled_softmax."
    )
  return Error(f"Training diverged in epoch {epoch}. {remedy}")
