"""What each training step gets: its events, its learning rate and its dropout seed."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax

from snmjax import progress
from snmjax.host import arrays

_WARM_UP = 0.02


class Shape(NamedTuple):
  """An epoch: jitted calls of S batches, each T steps of B lanes.

  A call takes several batches, since it maps its scratch memory afresh.
  """

  lanes: int
  calls: int
  batches: int
  steps: int

  @classmethod
  def covering(cls, events: int, lanes: int, batches: int, steps: int) -> "Shape":
    return cls(lanes, math.ceil(events / (lanes * batches * steps)), batches, steps)


class Call(NamedTuple):
  """S batches.

  Attributes:
    event_SxTxB: Their events.
    opens_SxTxB: Whether each is the first of its run.
    pace_S: The share of the peak learning rate: a short rise, then a fall to zero.
    seed_S: For dropout.
  """

  event_SxTxB: np.ndarray
  opens_SxTxB: np.ndarray
  pace_S: np.ndarray
  seed_S: np.ndarray


def optimizer(rate: jax.Array | float, decay: float) -> optax.GradientTransformation:
  is_matrix = functools.partial(jax.tree.map, lambda x: x.ndim > 1)
  return optax.adamw(rate, b2=0.99, weight_decay=decay, mask=is_matrix)


def shuffled(
  edge_R: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
  """Returns `count` events, as runs in random order, and which of them open one.

  The runs lie between neighbouring edges. If they hold too few events, they repeat.
  """
  order_R = rng.permutation(len(edge_R) - 1)
  order_R = order_R[: np.searchsorted(np.cumsum(np.diff(edge_R)[order_R]), count) + 1]
  run_N, event_N = arrays.ranges(edge_R[order_R], edge_R[order_R + 1])
  return np.resize(event_N, count), np.resize(np.diff(run_N, prepend=-1) > 0, count)


def calls(
  edge_R: np.ndarray, shape: Shape, epoch: int, epochs: int, seed: int
) -> Iterator[Call]:
  """Yields an epoch's calls. Each lane reads a stretch of the `shuffled` runs."""
  rng = np.random.default_rng([seed, epoch])
  ordered = (
    x.reshape(shape).transpose(1, 2, 3, 0)
    for x in shuffled(edge_R, math.prod(shape), rng)
  )
  title = f"Training the network, epoch {epoch + 1}"
  turns = progress.track(zip(*ordered, strict=True), title, "batch", shape.calls)
  within_S = (np.arange(shape.batches) + 0.5) / shape.batches
  for call, (event_SxTxB, opens_SxTxB) in enumerate(turns, epoch * shape.calls):
    done_S = (call + within_S) / (shape.calls * epochs)
    seed_S = rng.integers(2**32, size=shape.batches, dtype=np.uint32)
    pace_S = np.minimum(done_S / _WARM_UP, 1 - done_S)
    yield Call(event_SxTxB, opens_SxTxB, pace_S, seed_S)
