"""`--backend=jax`: a scorer that shares `log_probs` among all local devices."""

import functools
import threading
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from snmjax.counts.table import LinkTable
from snmjax.device import pytrees
from snmjax.functional import scoring
from snmjax.functional.tree import JaxModel
from snmjax.host import arrays
from snmjax.models.base import Scorer
from snmjax.models.recurrent import lstm
from snmjax.runtime import devices
from snmjax.text.events import MAX_REACH, Text

_EVENTS_A_DEVICE = 1 << 14
_LEAST_WIDTH = 1024


@functools.cache
def _step() -> Any:
  """Each device has the whole model and rows of its own, so none waits for another."""
  whole, cut = PartitionSpec(), PartitionSpec(*devices.mesh().axis_names)
  specs: Any = {"in_specs": (whole, cut, cut), "out_specs": cut, "check_vma": False}
  return jax.jit(jax.shard_map(scoring.log_probs, mesh=devices.mesh(), **specs))


class OnDevices(Scorer):
  """Scores texts in JAX, in rows of one shape. The host's scorer does all else."""

  def __init__(self, host: Scorer, size: int) -> None:
    lm = JaxModel.of(host, size)
    if jax.default_backend() == "cpu":  # Such devices share the host's memory.
      pytrees.require_room(lm.nbytes * (devices.count() - 1), 0)
    self._lm = jax.device_put(lm, NamedSharding(devices.mesh(), PartitionSpec()))
    self._host, self._lock = host, threading.Lock()
    # A row that starts inside a sentence first rereads what its events may see.
    is_recurrent = host.context_words >= MAX_REACH
    self._lead = lstm.STRETCH if is_recurrent else host.context_words
    self._width = max(_LEAST_WIDTH, 2 * self._lead)

  @property
  def is_normalized(self) -> bool:
    return self._host.is_normalized

  @property
  def remembers(self) -> bool:
    return self._host.remembers

  @property
  def ngram_tables(self) -> list[LinkTable]:
    return self._host.ngram_tables

  @property
  def batch_events(self) -> int:
    return 16 * _EVENTS_A_DEVICE * devices.count()

  def matched_orders(self, text: Text, span: range) -> np.ndarray:
    return self._host.matched_orders(text, span)

  def distribution(self, text: Text) -> np.ndarray:
    return self._host.distribution(text)

  def describe(self) -> dict[str, Any]:
    return self._host.describe()

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    own_B = np.arange(span.start, span.stop, self._width - self._lead)
    stop_B, reach_B = np.append(own_B[1:], span.stop), text.reach_T[own_B].astype(int)
    before_B = np.where(reach_B < MAX_REACH, reach_B - 1, own_B).clip(0, self._lead)
    event_BxT = (own_B - before_B)[:, None] + np.arange(self._width)
    is_read_BxT = event_BxT < stop_B[:, None]
    token_BxT = np.where(is_read_BxT, text.word_T.take(event_BxT, mode="clip"), -1)
    tag_T = np.zeros(1, np.uint32) if text.tag_T is None else text.tag_T
    tag_BxT = tag_T.take(event_BxT, mode="clip")

    rows = _EVENTS_A_DEVICE // self._width * devices.count()
    with self._lock:  # Threads would each compile the step.
      parts = [
        _step()(
          self._lm,
          arrays.padded(token_BxT[first : first + rows], rows, scoring.PADDING),
          arrays.padded(tag_BxT[first : first + rows], rows),
        )
        for first in range(0, len(own_B), rows)
      ]
    log_BxT = np.concatenate(parts, dtype=np.float64)[: len(own_B)]
    return log_BxT[is_read_BxT & (event_BxT >= own_B[:, None])]
