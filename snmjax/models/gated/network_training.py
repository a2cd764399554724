"""Trains the class network on the training text."""

import dataclasses
import functools
import itertools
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
from snmjax.models.gated import gate, network
from snmjax.models.gated.network import Members, Network
from snmjax.scale import checkpoints, devices
from snmjax.text.events import Text

_FADE = 0.85
_LEAST_STEPS = 64  # In an epoch. A short text gets smaller batches, not fewer steps.
_WARM_UP = 0.02


class Lexicon(NamedTuple):
  """The S symbols that have embeddings: one for each of C classes, then frequent words.

  Attributes:
    class_KxS: Each symbol's class in each clustering, whose embedding it shares. They
      are numbered on from one clustering to the next.
    symbol_CxM: The symbol at each place of each class.
    is_own_CxM: Whether the place belongs to one word.
    prior_CxM: The log count of each place.
  """

  class_KxS: Any
  symbol_CxM: Any
  is_own_CxM: Any
  prior_CxM: Any


class Batch(NamedTuple):
  symbol_NxW: Any
  class_N: Any
  place_N: Any


@dataclasses.dataclass(frozen=True)
class Layout:
  """Which words have an embedding, and which a place in their class, of their own."""

  own_F: np.ndarray
  place_V: np.ndarray
  places: int

  @classmethod
  def of(
    cls, class_V: np.ndarray, count_V: np.ndarray, settings: ConfigDict
  ) -> "Layout":
    own_F = np.argsort(-count_V, kind="stable")[: settings.words]
    own_F = own_F[count_V[own_F] > 0]
    by_class_F = own_F[np.argsort(class_V[own_F], kind="stable")]
    class_F = class_V[by_class_F]
    rank_F = np.arange(len(own_F)) - np.searchsorted(class_F, class_F)
    place_V = np.full(len(class_V), settings.places - 1, np.int32)
    place_V[by_class_F] = np.minimum(rank_F, settings.places - 1)
    return cls(own_F, place_V, settings.places)

  def symbols(self, class_V: np.ndarray) -> np.ndarray:
    symbol_V = class_V.copy()
    symbol_V[self.own_F] = class_V.max() + 1 + np.arange(len(self.own_F))
    return arrays.frozen(symbol_V)

  def masses(self, class_V: np.ndarray, count_V: np.ndarray) -> np.ndarray:
    """Returns the count of each class's places, taking unseen words as seen once."""
    mass_CxM = np.zeros((class_V.max() + 1, self.places))
    np.add.at(mass_CxM, (class_V, self.place_V), np.maximum(count_V, 1))
    return mass_CxM

  def lexicon(self, classes: Classes, count_V: np.ndarray) -> Lexicon:
    class_V = classes[max(classes)]
    symbol_V, mass_CxM = self.symbols(class_V), self.masses(class_V, count_V)
    word_C = np.zeros(len(mass_CxM), int)
    word_C[class_V] = np.arange(len(class_V))  # Its rarest word speaks for a class.
    word_S = np.concatenate([word_C, self.own_F])
    firsts = [0, *itertools.accumulate(classes)]
    class_KxS = [
      c[word_S] + first for c, first in zip(classes.values(), firsts, strict=False)
    ]
    symbol_CxM = np.zeros(mass_CxM.shape, np.int32)
    symbol_CxM[class_V, self.place_V] = symbol_V
    is_own_CxM = (mass_CxM > 0) & (np.arange(self.places) < self.places - 1)
    prior_CxM = np.where(mass_CxM > 0, np.log(np.maximum(mass_CxM, 1)), network.ABSENT)
    return Lexicon(np.stack(class_KxS), symbol_CxM, is_own_CxM, np.float32(prior_CxM))


def _fade(settings: ConfigDict) -> np.ndarray:
  return (_FADE ** np.arange(settings.window) / 2).astype(np.float32)


def _init(
  lexicon: Lexicon, shared: int, settings: ConfigDict, seed: int
) -> gate.Params:
  rng, size, width = np.random.default_rng(seed), settings.embedding, settings.hidden
  inputs, count_C = (settings.recent + 1) * size, np.exp(lexicon.prior_CxM).sum(axis=1)
  params = {
    "own": rng.normal(0, 0.03, (lexicon.class_KxS.shape[1], size)),
    "shared": rng.normal(0, 0.1, (shared, size)),
    "hidden": [rng.normal(0, inputs**-0.5, (inputs, width)), np.zeros(width)],
    "classes": [
      rng.normal(0, 0.3 * width**-0.5, (width, len(count_C))),
      np.log(count_C / count_C.mean()),
    ],
    "query": rng.normal(0, 0.3 * width**-0.5, (width, size)),
  }
  return jax.tree.map(np.float32, params)


def _composed(params: gate.Params, lexicon: Lexicon) -> gate.Params:
  """Returns the weights of `forward`. A word embeds as itself plus its classes."""
  # XLA's sum over a short leading axis would take longer than the rest of a step.
  shared = (params["shared"][class_S] for class_S in lexicon.class_KxS)
  embedding_SxD = sum(shared, params["own"])
  return {"embedding": embedding_SxD} | {
    k: params[k] for k in ("hidden", "classes", "query")
  }


def _member_vectors(embedding_SxD: Any, lexicon: Lexicon, class_N: Any) -> Any:
  return (
    embedding_SxD[lexicon.symbol_CxM[class_N]] * lexicon.is_own_CxM[class_N][..., None]
  )


def loss(
  params: gate.Params,
  lexicon: Lexicon,
  fade_W: jax.Array,
  batch: Batch,
  dropout: float,
  seed: jax.Array,
) -> jax.Array:
  """Returns the mean of -ln P(class) - ln P(place | class)."""
  layers = itertools.count()

  def drop(x: jax.Array) -> jax.Array:
    # A hash of the position is several times cheaper than jax.random on a CPU.
    salt = device_hashing.conjoin(seed, jnp.uint32(next(layers)))
    noise = device_hashing.mix(jnp.arange(x.size, dtype=jnp.uint32) + salt).reshape(
      x.shape
    )
    return x * ((noise >= np.uint32(dropout * 2**32)) / (1 - dropout))

  weights = _composed(params, lexicon)
  logit_NxC, query_NxD = network.forward(weights, fade_W, batch.symbol_NxW, drop)
  vector_NxMxD = _member_vectors(weights["embedding"], lexicon, batch.class_N)
  logit_NxM = network.member_logits(
    query_NxD, vector_NxMxD, lexicon.prior_CxM[batch.class_N]
  )
  entropy = optax.softmax_cross_entropy_with_integer_labels
  return jnp.mean(entropy(logit_NxC, batch.class_N) + entropy(logit_NxM, batch.place_N))


def _optimizer(rate: jax.Array | float, decay: float) -> optax.GradientTransformation:
  return optax.adamw(rate, b2=0.99, weight_decay=decay)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def step(
  dropout: float,
  decay: float,
  state: tuple[gate.Params, optax.OptState],
  lexicon: Lexicon,
  fade_W: jax.Array,
  batch: Batch,
  rate: jax.Array,
  seed: jax.Array,
) -> tuple[tuple[gate.Params, optax.OptState], jax.Array]:
  params, moments = state
  value, gradient = jax.value_and_grad(loss)(
    params, lexicon, fade_W, batch, dropout, seed
  )
  update, moments = _optimizer(rate, decay).update(gradient, moments, params)
  return (optax.apply_updates(params, update), moments), value


@dataclasses.dataclass(frozen=True)
class Trained:
  """A network's weights, which can serve classes in which unseen words have moved."""

  layout: Layout
  fade_W: np.ndarray
  weights: gate.Params

  def experts(self, classes: Classes, count_V: np.ndarray) -> tuple[Network, Members]:
    class_V, place_V = classes[max(classes)], self.layout.place_V
    lexicon, mass_CxM = (
      self.layout.lexicon(classes, count_V),
      self.layout.masses(class_V, count_V),
    )
    share_V = (np.maximum(count_V, 1) / mass_CxM[class_V, place_V]).astype(np.float32)
    vector_CxMxD = _member_vectors(self.weights["embedding"], lexicon, slice(None))
    return (
      Network(max(classes), self.layout.symbols(class_V), self.fade_W, self.weights),
      Members(place_V, arrays.frozen(share_V), vector_CxMxD, lexicon.prior_CxM),
    )


def learn(
  text: Text, classes: Classes, count_V: np.ndarray, settings: ConfigDict, seed: int
) -> Trained:
  """Trains for `epochs` passes over the text, or until `max_events` have been seen."""
  class_V, fade_W = classes[max(classes)], _fade(settings)
  layout = Layout.of(class_V, count_V, settings)
  lexicon, symbol_V = layout.lexicon(classes, count_V), layout.symbols(class_V)
  events = min(len(text), math.ceil(settings.max_events / settings.epochs))
  size = min(settings.batch_size, 1 << (events // _LEAST_STEPS).bit_length())
  steps = max(events // size, 1)
  peak = settings.learning_rate * math.sqrt(size / settings.batch_size)
  on_device = jax.device_put((lexicon, fade_W))

  def batch_of(event_N: np.ndarray) -> Batch:
    word_N = text.word_T.take(event_N)
    symbol_NxW = network.windows(
      text.word_T, text.reach_T, event_N, symbol_V, len(fade_W)
    )
    return Batch(symbol_NxW, class_V.take(word_N), layout.place_V.take(word_N))

  def advance(state: tuple, epoch: int) -> tuple:
    rng = np.random.default_rng([seed, epoch])
    event_SxN = rng.choice(
      len(text),
      (steps, size),
      replace=len(text) > 4 * events or steps * size > len(text),
    )
    batches = parallel.imap(batch_of, event_SxN)
    title = f"Training the network, epoch {epoch + 1}"
    for number, batch in enumerate(
      progress.track(batches, title, "batch", steps), epoch * steps
    ):
      done = (number + 0.5) / (steps * settings.epochs)
      rate = np.float32(peak * min(done / _WARM_UP, 1 - done))
      state, value = step(
        settings.dropout,
        settings.weight_decay,
        state,
        *on_device,
        devices.split(batch),
        rate,
        rng.integers(2**32, dtype=np.uint32),
      )
      if not np.isfinite(value):
        raise Error("The network diverged. Lower config.network.learning_rate.")
    return state

  params = _init(lexicon, sum(classes), settings, seed)
  state = params, _optimizer(0.0, 0.0).init(params)
  params, _ = checkpoints.epochs("network", settings.epochs, state, advance)
  return Trained(layout, fade_W, _composed(jax.tree.map(np.array, params), lexicon))
