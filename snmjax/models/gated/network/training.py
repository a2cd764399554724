"""Trains the class network on the training text."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax.errors import Error
from snmjax.features.fingerprints import Classes
from snmjax.host import parallel
from snmjax.models.gated.gate import weighing
from snmjax.models.gated.network import experts as network
from snmjax.models.gated.network.experts import Members, Network
from snmjax.models.gated.network.lexicon import Lexicon, Seating
from snmjax.models.recurrent import encoder, lstm, schedule
from snmjax.runtime import devices
from snmjax.runtime.run import Run
from snmjax.text.events import MAX_REACH, Text

_BATCHES_A_CALL = 8
_LEAST_STEPS = 64  # In an epoch. A short text gets fewer lanes, not fewer steps.


class LaneBatch(NamedTuple):
  """T steps of B lanes."""

  symbol_TxB: Any
  keeps_TxB: Any  # Whether the state passes on from the step before.
  class_TxB: Any
  place_TxB: Any


class Progress(NamedTuple):
  params: weighing.Params
  moments: optax.OptState
  lanes: lstm.Memory


def _init(
  lexicon: Lexicon, shared: int, settings: ConfigDict, seed: int
) -> weighing.Params:
  rng, size = np.random.default_rng(seed), settings.embedding
  count_C = np.exp(lexicon.prior_CxM).sum(axis=1)
  params = {
    "own": rng.normal(0, 0.05, (lexicon.class_KxS.shape[1], size)),
    "shared": rng.normal(0, 0.06, (shared, size)),
    **encoder.init(size, settings.hidden, rng),
    "class_bias": np.log(count_C / count_C.mean()),
  }
  return jax.tree.map(np.float32, params)


def _embedded(params: weighing.Params, lexicon: Lexicon, symbol_N: Any) -> Any:
  """A word embeds as itself plus its classes. A class is predicted by its symbol."""
  # XLA's sum over a short leading axis would take longer than the rest of a step.
  shared = (params["shared"][class_S[symbol_N]] for class_S in lexicon.class_KxS)
  return sum(shared, params["own"][symbol_N])


def loss(
  params: weighing.Params,
  lexicon: Lexicon,
  lanes: lstm.Memory,
  batch: LaneBatch,
  dropout: float,
  seed: jax.Array,
) -> tuple[jax.Array, lstm.Memory]:
  """Returns the mean of -ln P(class) - ln P(place | class), and the last state."""
  symbol_N, _, class_N, place_N = map(encoder.flat, batch)
  vector_NxD = _embedded(params, lexicon, symbol_N)
  lanes, query_NxD = encoder.queries(
    params, vector_NxD, batch.keeps_TxB, lanes, dropout, seed
  )
  vector_CxD = _embedded(params, lexicon, np.arange(len(lexicon.prior_CxM)))
  logit_NxC = query_NxD @ vector_CxD.T + params["class_bias"]
  vector_NxMxD = params["own"][lexicon.symbol_CxM[class_N]]
  logit_NxM = network.member_logits(query_NxD, vector_NxMxD, lexicon.prior_CxM[class_N])
  entropy = optax.softmax_cross_entropy_with_integer_labels
  return jnp.mean(entropy(logit_NxC, class_N) + entropy(logit_NxM, place_N)), lanes


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def steps(
  dropout: float,
  decay: float,
  now: Progress,
  lexicon: Lexicon,
  batches: LaneBatch,
  rate_S: jax.Array,
  seed_S: jax.Array,
) -> tuple[Progress, jax.Array]:
  """Takes S AdamW steps, and returns their losses."""

  def step(now: Progress, inputs: tuple) -> tuple[Progress, jax.Array]:
    batch, rate, seed = inputs
    (value, lanes), gradient = jax.value_and_grad(loss, has_aux=True)(
      now.params, lexicon, now.lanes, batch, dropout, seed
    )
    optimizer = schedule.optimizer(rate, decay)
    update, moments = optimizer.update(gradient, now.moments, now.params)
    return Progress(optax.apply_updates(now.params, update), moments, lanes), value

  return jax.lax.scan(step, now, (batches, rate_S, seed_S))


def _edges(text: Text) -> np.ndarray:
  """Returns where each sentence, or stretch of a long one, starts; and the end."""
  starts = []
  for span in parallel.spans(range(len(text)), 1 << 20):
    event_N = np.arange(span.start, span.stop)
    is_cut_N = (event_N % lstm.STRETCH == 0) & (text.reach_T[event_N] == MAX_REACH)
    starts.append(event_N[lstm.opens(text, event_N) | is_cut_N])
  return np.concatenate([*starts, [len(text)]])


@dataclasses.dataclass(frozen=True)
class Trained:
  """A network's weights, which can serve classes in which unseen words have moved."""

  layout: Seating
  params: weighing.Params
  lexicon: Lexicon

  def experts(self, classes: Classes, count_V: np.ndarray) -> tuple[Network, Members]:
    params, class_V, place_V = self.params, classes[max(classes)], self.layout.place_V
    embedding_SxD = _embedded(params, self.lexicon, slice(None))
    weights = {name: params[name] for name in ("input", "recurrent", "query")}
    weights["embedding"] = embedding_SxD
    weights["classes"] = [
      embedding_SxD[: len(params["class_bias"])].T.copy(),
      params["class_bias"],
    ]
    vector_CxMxD = params["own"][self.lexicon.symbol_CxM]
    return (
      Network(max(classes), self.layout.symbols(class_V), weights),
      Members.of(place_V, vector_CxMxD, class_V, count_V),
    )


def learn(
  run: Run,
  text: Text,
  classes: Classes,
  count_V: np.ndarray,
  settings: ConfigDict,
  seed: int,
) -> Trained:
  """Trains for `epochs` passes over the text, or until `max_events` have been seen."""
  class_V = classes[max(classes)]
  layout = Seating.of(class_V, count_V, settings)
  lexicon, symbol_V = layout.lexicon(classes, count_V), layout.symbols(class_V)
  events = min(len(text), math.ceil(settings.max_events / settings.epochs))
  lanes = min(
    settings.lanes, 1 << (events // (_LEAST_STEPS * settings.steps)).bit_length()
  )
  shape = schedule.Shape.covering(events, lanes, _BATCHES_A_CALL, settings.steps)
  peak = settings.learning_rate * math.sqrt(lanes / settings.lanes)
  fixed, edge_R = (settings.dropout, settings.weight_decay), _edges(text)

  def advance(now: Progress, epoch: int) -> Progress:
    calls = schedule.calls(edge_R, shape, epoch, settings.epochs, seed)
    for event_SxTxB, opens_SxTxB, pace_S, seed_S in calls:
      word_SxTxB = text.word_T[event_SxTxB]
      symbol_SxTxB = network.last_symbols(text, event_SxTxB, symbol_V)
      batches = LaneBatch(
        symbol_SxTxB, ~opens_SxTxB, class_V[word_SxTxB], layout.place_V[word_SxTxB]
      )
      rate_S = np.float32(peak * pace_S)
      now, loss_S = steps(
        *fixed, now, lexicon, devices.split(batches, axis=2), rate_S, seed_S
      )
      if not np.isfinite(loss_S).all():
        raise Error("The network diverged. Lower config.network.learning_rate.")
    return now

  params = _init(lexicon, sum(classes), settings, seed)
  empty = lstm.Memory.empty(lanes, settings.hidden)
  now = Progress(params, schedule.optimizer(0.0, 0.0).init(params), empty)
  now = run.epochs("network", settings.epochs, now, advance)
  return Trained(layout, jax.tree.map(np.array, now.params), lexicon)
