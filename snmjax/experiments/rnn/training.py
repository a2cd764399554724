"""Truncated back-propagation through time: AdamW, and SGD for the MaxEnt weights."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.errors import Error
from snmjax.experiments.rnn import direct, layout, network
from snmjax.experiments.rnn.layout import Layout
from snmjax.experiments.rnn.model import Reading, Recurrent
from snmjax.features import classes
from snmjax.models import device_hashing
from snmjax.models.gated import lstm
from snmjax.text.corpus import Corpus
from snmjax.text.events import Text

_WARM_UP = 0.02
_STEPS_A_CALL = 16


class Progress(NamedTuple):
  params: network.Params
  moments: optax.OptState
  tables: direct.Factors
  lanes: lstm.State


class Rates(NamedTuple):
  network: Any
  direct: Any
  weight_decay: Any
  dropout: Any


def _optimizer(rates: Rates) -> optax.GradientTransformation:
  def is_matrix(params: network.Params) -> network.Params:
    return {name: x.ndim > 1 for name, x in params.items()}

  return optax.adamw(
    rates.network, b2=0.99, weight_decay=rates.weight_decay, mask=is_matrix
  )


def step(
  now: Progress, words: Layout, batch: network.Batch, rates: Rates, seed: jax.Array
) -> tuple[Progress, jax.Array]:
  """Descends the batch's -ln P, and returns its mean."""
  layers, word_N = itertools.count(), batch.word_TxB.ravel()

  def drop(x: jax.Array) -> jax.Array:
    salt = device_hashing.conjoin(seed, jnp.uint32(next(layers)))
    noise = device_hashing.mix(jnp.arange(x.size, dtype=jnp.uint32) + salt)
    is_kept = noise.reshape(x.shape) >= jnp.uint32(rates.dropout * 2.0**32)
    return x * is_kept / (1 - rates.dropout)

  def loss(
    params: network.Params, logits: direct.Factors
  ) -> tuple[jax.Array, lstm.State]:
    lanes, query_NxD = network.queries(params, words, batch, now.lanes, drop)
    return -network.log_probs(params, words, query_NxD, logits, word_N).mean(), lanes

  # Differentiating by the logits, not by the table, keeps the table's update sparse.
  (value, lanes), (gradient, by_logit) = jax.value_and_grad(loss, (0, 1), has_aux=True)(
    now.params, network.direct_logits(now.tables, words, batch)
  )
  changes = jax.tree.map(lambda x: -rates.direct * len(word_N) * x, by_logit)
  keys = network.direct_keys(words, batch)
  tables = jax.tree.map(direct.add, now.tables, keys, changes)
  update, moments = _optimizer(rates).update(gradient, now.moments, now.params)
  params = optax.apply_updates(now.params, update)
  return Progress(params, moments, tables, lanes), value


@functools.partial(jax.jit, donate_argnums=0)
def _steps(now: Progress, words: Layout, *each: Any) -> tuple[Progress, jax.Array]:
  """Takes several steps in one call, since each call maps its scratch memory afresh."""
  return jax.lax.scan(lambda now, one: step(now, words, *one), now, each)


def _rates(config: ConfigDict, call: int, calls: int) -> Rates:
  """Returns the rates of a call's S steps: a short rise, then a linear fall to zero."""
  done_S = (call + (np.arange(_STEPS_A_CALL) + 0.5) / _STEPS_A_CALL) / calls
  pace_S = np.minimum(done_S / _WARM_UP, 1 - done_S)
  return Rates(
    pace_S * config.fit.learning_rate,
    pace_S * config.direct.learning_rate,
    np.full_like(pace_S, config.fit.weight_decay),
    np.full_like(pace_S, config.fit.dropout),
  )


def shuffled(text: Text, reading: Reading, rng: np.random.Generator) -> np.ndarray:
  """Returns all events, with the runs that share a state in random order."""
  event_T = np.arange(len(text))
  start_R = np.flatnonzero(reading.opens(text, event_T))
  order_R = rng.permutation(len(start_R))
  length_R = np.diff(start_R, append=len(text))[order_R]
  shift_R = start_R[order_R] - (np.cumsum(length_R) - length_R)
  return event_T + np.repeat(shift_R, length_R)


def epochs(corpus: Corpus, config: ConfigDict) -> Iterator[Recurrent]:
  """Yields the model after each pass over the text."""
  text, size, fit = corpus.text, len(corpus.vocabulary), config.fit
  rng = np.random.default_rng(config.seed)
  cluster_V = classes.cluster(text, size, [config.clusters], config.seed)
  count_V = np.bincount(text.word_T, minlength=size)
  words = layout.arrange(cluster_V[config.clusters], count_V, config.places)
  params = network.init(words, config.embedding, config.hidden, rng)
  table = max(config.direct.size, *words.prior_CxM.shape) if config.order > 1 else 0
  moments = _optimizer(Rates(0, 0, 0, 0)).init(params)
  lanes = network.empty_state(fit.lanes, config.hidden)
  tables = direct.Factors(jnp.zeros(table), jnp.zeros(table))
  now, words = jax.device_put((Progress(params, moments, tables, lanes), words))
  reading = Reading(max(config.order - 1, 1), config.across_sentences)
  calls = -(-len(text) // (fit.lanes * _STEPS_A_CALL * fit.steps))

  for epoch in range(fit.epochs):
    # The last lane is filled up with events from the start of the first.
    shape = fit.lanes, calls, _STEPS_A_CALL, fit.steps
    events = np.resize(shuffled(text, reading, rng), shape).transpose(1, 2, 3, 0)
    title = f"Training the RNN, epoch {epoch + 1}"
    for call, event_SxTxB in enumerate(
      progress.track(events, title, "batch"), epoch * calls
    ):
      rates = _rates(config, call, calls * fit.epochs)
      seed_S = rng.integers(2**32, size=_STEPS_A_CALL, dtype=np.uint32)
      now, loss_S = _steps(now, words, reading.batch(text, event_SxTxB), rates, seed_S)
      if not np.isfinite(loss_S).all():
        raise Error("The RNN diverged. Lower its learning rates.")
    # The next step reuses the buffers that it is given.
    params, tables = jax.tree.map(jnp.copy, (now.params, now.tables))
    yield Recurrent(params, tables, words, reading)
