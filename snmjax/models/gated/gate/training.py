"""Fits the gates of both stages together, by maximum likelihood on held-out events."""

import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax import progress
from snmjax.errors import Error
from snmjax.models.gated.channels.expert import Evidence
from snmjax.models.gated.gate import weighing
from snmjax.runtime import devices

_BIAS = 0.01  # Keeps the hidden units alive if no input varies.
_STEPS_AT_ONCE = 32
_LEAST_STEPS = 64  # In an epoch. A short text gets smaller batches, not fewer steps.


def _init(
  rng: np.random.Generator, evidence: Evidence, widths: Sequence[int]
) -> weighing.Params:
  sizes = [len(evidence.input_IxN), *widths]
  hidden = [
    [rng.normal(0, max(before, 1) ** -0.5, (after, before)), np.full((after, 1), _BIAS)]
    for before, after in itertools.pairwise(sizes)
  ]
  channels = len(evidence.prob_KxN)  # They start with equal weights.
  params = {
    "hidden": hidden,
    "output": [np.zeros((channels, sizes[-1])), np.zeros((channels, 1))],
  }
  return jax.tree.map(np.float32, params)


def loss(
  gates: Sequence[weighing.Params], stages: Sequence[Evidence], uses_within_K: jax.Array
) -> jax.Array:
  """Returns the mean of -ln P. The second gate and stage, if any, are `within`."""
  weights = [
    weighing.weights(params, stage.input_IxN, stage.live_KxN)
    for params, stage in zip(gates, stages, strict=True)
  ]
  return -jnp.mean(jnp.log(weighing.mixture(weights, stages, uses_within_K)))


def _optimizer(rate: jax.Array | float, decay: float) -> optax.GradientTransformation:
  is_matrix = functools.partial(jax.tree.map, lambda x: x.shape[1] > 1)
  return optax.adamw(rate, b2=0.99, weight_decay=decay, mask=is_matrix)


@functools.partial(jax.jit, donate_argnums=0)
def steps(
  state: tuple[list[weighing.Params], optax.OptState],
  batches: Sequence[Evidence],
  rate_S: jax.Array,
  decay: float,
  uses_within_K: jax.Array,
) -> tuple[list[weighing.Params], optax.OptState]:
  """Takes S AdamW steps. The arrays of `batches` have the axes step, event, row."""

  def step(state: tuple, inputs: tuple) -> tuple[tuple, None]:
    (gates, moments), (batch, rate) = state, inputs
    gradient = jax.grad(loss)(gates, jax.tree.map(jnp.transpose, batch), uses_within_K)
    update, moments = _optimizer(rate, decay).update(gradient, moments, gates)
    return (optax.apply_updates(gates, update), moments), None

  return jax.lax.scan(step, state, (batches, rate_S))[0]


def _scales(input_IxN: np.ndarray) -> np.ndarray:
  """An input that never varies here gets no weight: more text would change it."""
  varies_Ix1 = np.ptp(input_IxN, axis=1, keepdims=True) > 0
  return varies_Ix1 / (input_IxN.std(axis=1, keepdims=True) + 0.1)


def learn(
  stages: Sequence[Evidence], uses_within_K: np.ndarray, settings: ConfigDict, seed: int
) -> list[weighing.Params]:
  """Returns a gate for each stage."""
  rng, events = np.random.default_rng(seed), stages[0].prob_KxN.shape[1]
  means = [stage.input_IxN.mean(axis=1, keepdims=True) for stage in stages]
  scales = [_scales(stage.input_IxN) for stage in stages]
  by_event = [
    Evidence(
      *(x.T.copy() for x in stage._replace(input_IxN=(stage.input_IxN - mean) * scale))
    )
    for stage, mean, scale in zip(stages, means, scales, strict=True)
  ]
  widths = [settings.hidden, settings.within_hidden]
  gates = [
    _init(rng, stage, width) for stage, width in zip(stages, widths, strict=False)
  ]
  state = gates, _optimizer(0.0, 0.0).init(gates)

  size = min(settings.batch_size, 1 << (events // _LEAST_STEPS).bit_length())
  rounds = math.ceil(settings.epochs * events / (size * _STEPS_AT_ONCE))
  shape = rounds, _STEPS_AT_ONCE, size
  order = [rng.permutation(events) for _ in range(math.ceil(math.prod(shape) / events))]
  chosen_RxSxB = np.concatenate(order)[: math.prod(shape)].reshape(shape)
  done_RxS = (np.arange(rounds * _STEPS_AT_ONCE).reshape(shape[:2]) + 0.5) / math.prod(
    shape[:2]
  )
  rate_RxS = settings.learning_rate * math.sqrt(size / settings.batch_size)
  rate_RxS *= np.minimum(20 * done_RxS, np.cos(done_RxS * np.pi / 2) ** 2)
  for turn in progress.track(range(rounds), "Fitting the gate", "round"):
    batches = jax.tree.map(
      functools.partial(np.take, indices=chosen_RxSxB[turn], axis=0), by_event
    )
    rate_S = rate_RxS[turn].astype(np.float32)
    state = jax.block_until_ready(
      steps(
        state,
        devices.split(batches, axis=1),
        rate_S,
        settings.weight_decay,
        uses_within_K,
      )
    )

  gates = jax.tree.map(np.array, state[0])
  if not all(np.isfinite(array).all() for array in jax.tree.leaves(gates)):
    raise Error("The gate diverged. Lower config.gate.learning_rate.")
  for params, mean, scale in zip(gates, means, scales, strict=True):
    # Standardising is linear, so the first layer can do it.
    weight, bias = [*params["hidden"], params["output"]][0]
    weight *= scale.T
    bias -= weight @ mean
  return gates
