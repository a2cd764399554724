"""Truncated back-propagation through time: AdamW, and SGD for the MaxEnt weights."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax.counts import classes
from snmjax.errors import Error
from snmjax.experiments.rnn import direct, layout, network
from snmjax.experiments.rnn.layout import Layout
from snmjax.experiments.rnn.model import Reading, Recurrent
from snmjax.models.recurrent import encoder, lstm, schedule
from snmjax.runtime.run import IN_MEMORY
from snmjax.text.corpus import Corpus

_BATCHES_A_CALL = 16


class Carry(NamedTuple):
  params: network.Params
  moments: optax.OptState
  tables: direct.ByFactor
  lanes: lstm.Memory


class Rates(NamedTuple):
  """The learning rates at their peak, and what restrains the network."""

  network: float
  direct: float
  weight_decay: float
  dropout: float


def _step(
  rates: Rates,
  words: Layout,
  now: Carry,
  batch: network.Steps,
  pace: jax.Array,
  seed: jax.Array,
) -> tuple[Carry, jax.Array]:
  """Descends the batch's -ln P, and returns its mean."""
  word_N = encoder.flat(batch.word_TxB)

  def loss(
    params: network.Params, logits: direct.ByFactor
  ) -> tuple[jax.Array, lstm.Memory]:
    lanes, query_NxD = network.queries(
      params, words, batch, now.lanes, rates.dropout, seed
    )
    return -network.log_probs(params, words, query_NxD, logits, word_N).mean(), lanes

  # Differentiating by the logits, not by the table, keeps the table's update sparse.
  (value, lanes), (gradient, by_logit) = jax.value_and_grad(loss, (0, 1), has_aux=True)(
    now.params, network.direct_logits(now.tables, words, batch)
  )
  changes = jax.tree.map(lambda x: -pace * rates.direct * len(word_N) * x, by_logit)
  keys = network.direct_keys(words, batch)
  tables = jax.tree.map(direct.add, now.tables, keys, changes)
  optimizer = schedule.optimizer(pace * rates.network, rates.weight_decay)
  update, moments = optimizer.update(gradient, now.moments, now.params)
  params = optax.apply_updates(now.params, update)
  return Carry(params, moments, tables, lanes), value


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _steps(
  rates: Rates, words: Layout, now: Carry, *each: Any
) -> tuple[Carry, jax.Array]:
  return jax.lax.scan(lambda now, one: _step(rates, words, now, *one), now, each)


def epochs(corpus: Corpus, config: ConfigDict) -> Iterator[Recurrent]:
  """Yields the model after each pass over the text."""
  text, size, fit = corpus.text, len(corpus.vocabulary), config.fit
  rng = np.random.default_rng(config.seed)
  cluster_V = classes.cluster(IN_MEMORY, text, size, [config.clusters], config.seed)
  count_V = np.bincount(text.word_T, minlength=size)
  words = layout.arrange(cluster_V[config.clusters], count_V, config.places)
  params = network.init(words, config.embedding, config.hidden, rng)
  table = max(config.direct.size, *words.prior_CxM.shape) if config.order > 1 else 0
  moments = schedule.optimizer(0.0, 0.0).init(params)
  lanes = lstm.Memory.empty(fit.lanes, config.hidden)
  tables = direct.ByFactor(jnp.zeros(table), jnp.zeros(table))
  now, words = jax.device_put((Carry(params, moments, tables, lanes), words))
  reading = Reading(max(config.order - 1, 1), config.across_sentences)
  edge_R = np.flatnonzero(np.append(reading.opens(text, np.arange(len(text))), True))
  shape = schedule.Shape.covering(len(text), fit.lanes, _BATCHES_A_CALL, fit.steps)
  rates = Rates(
    fit.learning_rate, config.direct.learning_rate, fit.weight_decay, fit.dropout
  )

  for epoch in range(fit.epochs):
    for call in schedule.calls(edge_R, shape, epoch, fit.epochs, config.seed):
      batches = reading.batch(text, call.event_SxTxB)
      now, loss_S = _steps(rates, words, now, batches, call.pace_S, call.seed_S)
      if not np.isfinite(loss_S).all():
        raise Error("The RNN diverged. Lower its learning rates.")
    # The next step reuses the buffers that it is given.
    params, tables = jax.tree.map(jnp.copy, (now.params, now.tables))
    yield Recurrent(params, tables, words, reading)
