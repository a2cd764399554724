"""A trained network as a `Scorer`, so that it is evaluated as every family is."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.experiments.rnn import direct, network
from snmjax.experiments.rnn.layout import Layout
from snmjax.models import base
from snmjax.models.recurrent import encoder, lstm
from snmjax.text.events import BOUNDARY, MAX_REACH, Text

# A text is scored in lanes, side by side. Each first reads the events before its own,
# which gives the exact state for any sentence that is no longer than that.
_LEAD_IN = MAX_REACH + 1
_LANE = 1024


@dataclasses.dataclass(frozen=True)
class Reading:
  """How text reaches the network: K context words, and where its state is emptied."""

  words: int
  across_sentences: bool

  def opens(self, text: Text, event_N: np.ndarray) -> np.ndarray:
    """Returns whether each event starts from an empty state."""
    opens_N = text.document_start(event_N) == event_N
    if self.across_sentences:
      return opens_N
    return opens_N | lstm.opens(text, event_N)

  def batch(self, text: Text, event_TxB: np.ndarray) -> network.Steps:
    back_K = np.arange(1, self.words + 1)
    place_TxBxK = event_TxB[..., None] - back_K
    word_TxBxK = np.where(
      place_TxBxK < 0, BOUNDARY, text.word_T.take(place_TxBxK, mode="clip")
    )
    return network.Steps(
      np.where(back_K <= text.reach_T[event_TxB][..., None], word_TxBxK, -1),
      ~self.opens(text, event_TxB),
      text.word_T[event_TxB],
    )


def _queries(params: network.Params, layout: Layout, batch: network.Steps) -> jax.Array:
  state = lstm.Memory.empty(batch.word_TxB.shape[1], len(params["recurrent"]))
  return network.queries(params, layout, batch, state)[1]


@jax.jit
def _score(
  params: network.Params, tables: direct.ByFactor, layout: Layout, batch: network.Steps
) -> jax.Array:
  """Returns ln P of the events after the lead-in, lane by lane."""
  own = jax.tree.map(lambda x: x[_LEAD_IN:], batch)
  query_BxTxD = _queries(params, layout, batch).reshape(*batch.word_TxB.T.shape, -1)
  query_NxD = jax.lax.collapse(query_BxTxD[:, _LEAD_IN:], 0, 2)
  logits = network.direct_logits(tables, layout, own)
  word_N = encoder.flat(own.word_TxB)
  return network.log_probs(params, layout, query_NxD, logits, word_N)


@jax.jit
def _distribution(
  params: network.Params, tables: direct.ByFactor, layout: Layout, lane: network.Steps
) -> jax.Array:
  """Returns P(w | context) for every word, at the last step of one lane."""
  classes, places = layout.prior_CxM.shape
  query_1xD = _queries(params, layout, lane)[-1:]
  key_1xK, class_C = direct.context_keys(lane.context_TxBxK[-1]), jnp.arange(classes)
  direct_1xC = direct.read(tables.classes, key_1xK, classes)
  key_CxK = direct.member_keys(key_1xK, class_C)
  direct_CxM = direct.read(tables.members, key_CxK, places)
  log_CxM = network.class_log_probs(params, layout, query_1xD, direct_1xC).T
  log_CxM += network.member_log_probs(params, layout, query_1xD, class_C, direct_CxM)
  return jnp.exp(log_CxM[layout.class_V, layout.place_V])


@dataclasses.dataclass(frozen=True)
class Recurrent(base.Scorer):
  """A network, and its tables of MaxEnt weights, which are empty for a plain RNN."""

  params: network.Params
  tables: direct.ByFactor
  layout: Layout
  reading: Reading

  @property
  def history(self) -> int:
    return _LEAD_IN if self.reading.across_sentences else 0

  def _lanes(self, text: Text, first_B: np.ndarray, steps: int) -> network.Steps:
    # Steps before the text repeat its first event, which empties the state each time.
    event_TxB = first_B + np.arange(-_LEAD_IN, steps)[:, None]
    return self.reading.batch(text, event_TxB.clip(0, len(text) - 1))

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    lanes = 1 << ((len(span) - 1) // _LANE).bit_length()
    batch = self._lanes(text, span.start + _LANE * np.arange(lanes), _LANE)
    log_N = _score(self.params, self.tables, self.layout, batch)
    return np.asarray(log_N, np.float64)[: len(span)]

  def distribution(self, text: Text) -> np.ndarray:
    lane = self._lanes(text, np.array([len(text) - 1]), 1)
    prob_V = _distribution(self.params, self.tables, self.layout, lane)
    return np.asarray(prob_V, np.float64)

  def describe(self) -> dict[str, Any]:
    empty = int(np.isinf(self.layout.prior_CxM).sum()) * self.params["word"].shape[2]
    weights = sum(x.size for x in jax.tree.leaves(self.params)) - empty
    return {
      "parameters": weights + sum(table.size for table in self.tables),
      "classes": len(self.layout.cluster_C),
    }
