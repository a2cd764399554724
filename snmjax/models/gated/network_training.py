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

from snmjax import arrays, parallel, progress
from snmjax.errors import Error
from snmjax.features.fingerprints import Classes
from snmjax.models import device_hashing
from snmjax.models.gated import gate, lstm, lstm_training, network
from snmjax.models.gated.lexicon import Layout, Lexicon
from snmjax.models.gated.network import Members, Network
from snmjax.scale import checkpoints, devices
from snmjax.text.events import MAX_REACH, Text

_STEPS_AT_ONCE = 8  # Each call maps its scratch memory afresh.
_LEAST_STEPS = 64  # In an epoch. A short text gets fewer lanes, not fewer steps.
_WARM_UP = 0.02


class Batch(NamedTuple):
  """T steps of B lanes."""

  symbol_TxB: Any
  keeps_TxB: Any  # Whether the state passes on from the step before.
  class_TxB: Any
  place_TxB: Any


class Progress(NamedTuple):
  params: gate.Params
  moments: optax.OptState
  lanes: lstm.State


def _init(
  lexicon: Lexicon, shared: int, settings: ConfigDict, seed: int
) -> gate.Params:
  rng, size, width = np.random.default_rng(seed), settings.embedding, settings.hidden
  count_C, gates = np.exp(lexicon.prior_CxM).sum(axis=1), lstm.GATES * width
  params = {
    "own": rng.normal(0, 0.05, (lexicon.class_KxS.shape[1], size)),
    "shared": rng.normal(0, 0.06, (shared, size)),
    "input": [rng.normal(0, size**-0.5, (size, gates)), np.zeros(gates)],
    "recurrent": rng.normal(0, 0.5 * width**-0.5, (width, gates)),
    "query": rng.normal(0, width**-0.5, (width, size)),
    "class_bias": np.log(count_C / count_C.mean()),
  }
  return jax.tree.map(np.float32, params)


def _embedded(params: gate.Params, lexicon: Lexicon, symbol_N: Any) -> Any:
  """A word embeds as itself plus its classes. A class is predicted by its symbol."""
  # XLA's sum over a short leading axis would take longer than the rest of a step.
  shared = (params["shared"][class_S[symbol_N]] for class_S in lexicon.class_KxS)
  return sum(shared, params["own"][symbol_N])


def loss(
  params: gate.Params,
  lexicon: Lexicon,
  lanes: lstm.State,
  batch: Batch,
  dropout: float,
  seed: jax.Array,
) -> tuple[jax.Array, lstm.State]:
  """Returns the mean of -ln P(class) - ln P(place | class), and the last state."""

  def drop(x: jax.Array, layer: int) -> jax.Array:
    return device_hashing.dropout(
      x, dropout, device_hashing.conjoin(seed, jnp.uint32(layer))
    )

  # Lanes go first where events are listed flat, so that devices keep their own.
  symbol_N, _, class_N, place_N = (x.T.ravel() for x in batch)
  (weight, bias), shape = params["input"], batch.keeps_TxB.T.shape
  input_Nx3H = drop(_embedded(params, lexicon, symbol_N), 0) @ weight + bias
  input_TxBx3H = input_Nx3H.reshape(*shape, -1).swapaxes(0, 1)
  lanes, hidden_TxBxH = lstm_training.unroll(
    params["recurrent"], input_TxBx3H, batch.keeps_TxB, lanes
  )
  query_NxD = (
    drop(hidden_TxBxH.swapaxes(0, 1).reshape(len(symbol_N), -1), 1) @ params["query"]
  )
  vector_CxD = _embedded(params, lexicon, np.arange(len(lexicon.prior_CxM)))
  logit_NxC = query_NxD @ vector_CxD.T + params["class_bias"]
  vector_NxMxD = params["own"][lexicon.symbol_CxM[class_N]]
  logit_NxM = network.member_logits(query_NxD, vector_NxMxD, lexicon.prior_CxM[class_N])
  entropy = optax.softmax_cross_entropy_with_integer_labels
  return jnp.mean(entropy(logit_NxC, class_N) + entropy(logit_NxM, place_N)), lanes


def _optimizer(rate: jax.Array | float, decay: float) -> optax.GradientTransformation:
  is_matrix = functools.partial(jax.tree.map, lambda x: x.ndim > 1)
  return optax.adamw(rate, b2=0.99, weight_decay=decay, mask=is_matrix)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def steps(
  dropout: float,
  decay: float,
  now: Progress,
  lexicon: Lexicon,
  batches: Batch,
  rate_S: jax.Array,
  seed_S: jax.Array,
) -> tuple[Progress, jax.Array]:
  """Takes S AdamW steps, and returns their losses."""

  def step(now: Progress, inputs: tuple) -> tuple[Progress, jax.Array]:
    batch, rate, seed = inputs
    (value, lanes), gradient = jax.value_and_grad(loss, has_aux=True)(
      now.params, lexicon, now.lanes, batch, dropout, seed
    )
    update, moments = _optimizer(rate, decay).update(gradient, now.moments, now.params)
    return Progress(optax.apply_updates(now.params, update), moments, lanes), value

  return jax.lax.scan(step, now, (batches, rate_S, seed_S))


def shuffled(
  text: Text, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
  """Returns `count` events, as sentences in random order, and which open one."""
  starts = []
  for span in parallel.spans(range(len(text)), 1 << 20):
    event_N = np.arange(span.start, span.stop)
    is_cut_N = (event_N % lstm.STRETCH == 0) & (text.reach_T[event_N] == MAX_REACH)
    starts.append(event_N[lstm.opens(text, event_N) | is_cut_N])
  start_S = np.concatenate([*starts, [len(text)]])
  order_S = rng.permutation(len(start_S) - 1)
  order_S = order_S[: np.searchsorted(np.cumsum(np.diff(start_S)[order_S]), count) + 1]
  run_N, event_N = arrays.ranges(start_S[order_S], start_S[order_S + 1])
  return np.resize(event_N, count), np.resize(np.diff(run_N, prepend=-1) > 0, count)


@dataclasses.dataclass(frozen=True)
class Trained:
  """A network's weights, which can serve classes in which unseen words have moved."""

  layout: Layout
  params: gate.Params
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
  text: Text, classes: Classes, count_V: np.ndarray, settings: ConfigDict, seed: int
) -> Trained:
  """Trains for `epochs` passes over the text, or until `max_events` have been seen."""
  class_V = classes[max(classes)]
  layout = Layout.of(class_V, count_V, settings)
  lexicon, symbol_V = layout.lexicon(classes, count_V), layout.symbols(class_V)
  events = min(len(text), math.ceil(settings.max_events / settings.epochs))
  lanes = min(
    settings.lanes, 1 << (events // (_LEAST_STEPS * settings.steps)).bit_length()
  )
  calls = math.ceil(events / (lanes * _STEPS_AT_ONCE * settings.steps))
  shape = lanes, calls, _STEPS_AT_ONCE, settings.steps
  peak = settings.learning_rate * math.sqrt(lanes / settings.lanes)
  fixed = settings.dropout, settings.weight_decay

  def advance(now: Progress, epoch: int) -> Progress:
    rng = np.random.default_rng([seed, epoch])
    ordered = (
      x.reshape(shape).transpose(1, 2, 3, 0)
      for x in shuffled(text, math.prod(shape), rng)
    )
    title = f"Training the network, epoch {epoch + 1}"
    turns = progress.track(zip(*ordered, strict=True), title, "batch", calls)
    for call, (event_SxTxB, opens_SxTxB) in enumerate(turns, epoch * calls):
      word_SxTxB = text.word_T[event_SxTxB]
      symbol_SxTxB = network.last_symbols(text, event_SxTxB, symbol_V)
      batches = Batch(
        symbol_SxTxB, ~opens_SxTxB, class_V[word_SxTxB], layout.place_V[word_SxTxB]
      )
      done_S = (call + (np.arange(_STEPS_AT_ONCE) + 0.5) / _STEPS_AT_ONCE) / (
        calls * settings.epochs
      )
      rate_S = np.float32(peak * np.minimum(done_S / _WARM_UP, 1 - done_S))
      seed_S = rng.integers(2**32, size=_STEPS_AT_ONCE, dtype=np.uint32)
      now, loss_S = steps(
        *fixed, now, lexicon, devices.split(batches, axis=2), rate_S, seed_S
      )
      if not np.isfinite(loss_S).all():
        raise Error("The network diverged. Lower config.network.learning_rate.")
    return now

  params = _init(lexicon, sum(classes), settings, seed)
  empty = lstm.State(*np.zeros((2, lanes, settings.hidden), np.float32))
  now = Progress(params, _optimizer(0.0, 0.0).init(params), empty)
  now = checkpoints.epochs("network", settings.epochs, now, advance)
  return Trained(layout, jax.tree.map(np.array, now.params), lexicon)
