"""Learns the adjustment's weights by AdaGrad, and applies them to counts."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from snmjax import arrays, parallel, progress, workspace
from snmjax.errors import Error
from snmjax.models import sparse_update
from snmjax.models.snm import adjustment, losses
from snmjax.models.snm.examples import Examples, Padder
from snmjax.models.snm.metafeatures import Counted, Links, MetaSet
from snmjax.models.snm.model import Matrix

_CELLS_AT_ONCE = 1 << 13  # One shape, so one compilation.


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3), donate_argnums=4)
def step(
  loss: losses.Loss,
  meta: MetaSet,
  learning_rate: float,
  accumulator: float,
  state: sparse_update.SparseState,
  batch: losses.Batch,
) -> tuple[sparse_update.SparseState, jax.Array]:
  """Takes one AdaGrad step on a batch's summed gradient (Chelba and Pereira, Eq. 7)."""
  value, slot_N, gradient_N = losses.gradient(loss, meta, state.weight_K, batch)
  optimizer = optax.adagrad(learning_rate, accumulator, eps=0)
  return sparse_update.step(optimizer, state, slot_N, gradient_N), value


def learn(examples: Examples, meta: MetaSet, fit: ConfigDict, seed: int) -> jax.Array:
  """Returns theta after `fit.epochs` shuffled passes."""
  optimizer = optax.adagrad(fit.learning_rate, fit.accumulator, eps=0)
  state = sparse_update.init(optimizer, jnp.zeros(meta.table_size, jnp.float32))
  rng, pad = np.random.default_rng(seed), Padder()
  per_epoch = math.ceil(len(examples) / fit.batch_size)

  def choices() -> Iterator[np.ndarray]:
    for _ in range(fit.epochs):
      for chosen_E in np.array_split(rng.permutation(len(examples)), per_epoch):
        yield np.sort(chosen_E)

  batches = parallel.imap(examples.batch, choices())
  for batch in progress.track(batches, "Adjusting", "batch", fit.epochs * per_epoch):
    state, loss = step(
      losses.LOSSES[fit.loss],
      meta,
      fit.learning_rate,
      fit.accumulator,
      state,
      pad(batch),
    )
    if not np.isfinite(loss):
      raise Error("Training diverged. Lower config.fit.learning_rate.")
  return state.weight_K


def _scales(meta: MetaSet, theta_K: jax.Array, value_CxM: np.ndarray) -> np.ndarray:
  scales = [
    adjustment.cell_scales(
      meta,
      theta_K,
      arrays.padded(value_CxM[start:][:_CELLS_AT_ONCE], _CELLS_AT_ONCE, 1),
    )
    for start in range(0, len(value_CxM), _CELLS_AT_ONCE)
  ]
  return np.concatenate(scales)


def adjusted(counted: Counted, meta: MetaSet, theta_K: jax.Array | None) -> Matrix:
  """Returns M_fw = exp(A(f, w)) C_fw / C_f* and its row sums. No theta means A = 0."""
  table = counted.counts.table
  value_L = workspace.empty(table.links, np.float32)
  sum_R = workspace.empty(table.rows, np.float32)

  def adjust(rows: range) -> None:
    row_R = np.arange(rows.start, rows.stop)
    owner_N, link_N = table.links_of(row_R)
    links = Links.at(counted, owner_N + rows.start, link_N)
    value_N = links.frequency_N
    if theta_K is not None:
      cell_N, value_CxM = meta.cells(links)
      value_N *= _scales(meta, theta_K, value_CxM).take(cell_N)
    value_L[link_N[0] : link_N[-1] + 1] = value_N
    sum_R[rows.start : rows.stop] = np.bincount(owner_N, value_N)

  parallel.run(adjust, table.row_spans(1 << 17))
  return Matrix(
    counted.pattern, counted.source, table, arrays.frozen(value_L), arrays.frozen(sum_R)
  )
