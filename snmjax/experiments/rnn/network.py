"""P(w | h) = P(class of w | h) P(w | its class, h), each an exact softmax.

A word enters as its own D-vector plus its cluster's. The hidden units are projected to
a query, whose products with those same vectors are the logits of the output.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from snmjax.experiments.rnn import direct
from snmjax.experiments.rnn.direct import ByFactor
from snmjax.experiments.rnn.layout import Layout
from snmjax.models.recurrent import encoder, lstm
from snmjax.models.recurrent.encoder import Params


class Steps(NamedTuple):
  """T steps of B lanes, which are N = T B events, listed lane by lane.

  Attributes:
    context_TxBxK: The last K words, nearest first, and -1 beyond the sentence's <s>.
    keeps_TxB: Whether the state passes to this event from the step before.
    word_TxB: The targets.
  """

  context_TxBxK: Any
  keeps_TxB: Any
  word_TxB: Any


def init(layout: Layout, size: int, hidden: int, rng: np.random.Generator) -> Params:
  classes, places = layout.prior_CxM.shape
  count_C = np.exp(layout.prior_CxM).sum(axis=1)
  params = {
    "word": rng.normal(0, 0.05, (classes, places, size)),
    "class": rng.normal(0, 0.03, (classes, size)),
    "cluster": rng.normal(0, 0.1, (layout.cluster_C.max() + 1, size)),
    **encoder.init(size, hidden, rng),
    "class_bias": np.log(count_C / count_C.mean()),
  }
  return jax.tree.map(np.float32, params)


def queries(
  params: Params,
  layout: Layout,
  batch: Steps,
  state: lstm.Memory,
  dropout: float = 0.0,
  seed: jax.Array | None = None,
) -> tuple[lstm.Memory, jax.Array]:
  """Returns the lanes' last state, and the N x D queries. It reads no target."""
  last_N = jnp.maximum(encoder.flat(batch.context_TxBxK)[:, 0], 0)
  class_N = layout.class_V[last_N]
  vector_NxD = params["word"][class_N, layout.place_V[last_N]]
  vector_NxD += params["cluster"][layout.cluster_C[class_N]]
  return encoder.queries(params, vector_NxD, batch.keeps_TxB, state, dropout, seed)


def class_log_probs(
  params: Params, layout: Layout, query_NxD: jax.Array, direct_NxC: jax.Array
) -> jax.Array:
  vector_CxD = params["class"] + params["cluster"][layout.cluster_C]
  return jax.nn.log_softmax(
    query_NxD @ vector_CxD.T + params["class_bias"] + direct_NxC
  )


def member_log_probs(
  params: Params,
  layout: Layout,
  query_NxD: jax.Array,
  class_N: jax.Array,
  direct_NxM: jax.Array,
) -> jax.Array:
  logit_NxM = jnp.einsum("nmd,nd->nm", params["word"][class_N], query_NxD)
  return jax.nn.log_softmax(logit_NxM + layout.prior_CxM[class_N] + direct_NxM)


def direct_keys(layout: Layout, batch: Steps) -> ByFactor:
  key_NxK = direct.context_keys(encoder.flat(batch.context_TxBxK))
  class_N = layout.class_V[encoder.flat(batch.word_TxB)]
  return ByFactor(key_NxK, direct.member_keys(key_NxK, class_N))


def direct_logits(tables: ByFactor, layout: Layout, batch: Steps) -> ByFactor:
  """Returns the N x C and N x M logits of the MaxEnt connections."""
  keys = direct_keys(layout, batch)
  return ByFactor(*map(direct.read, tables, keys, layout.prior_CxM.shape))


def log_probs(
  params: Params,
  layout: Layout,
  query_NxD: jax.Array,
  logits: ByFactor,
  word_N: jax.Array,
) -> jax.Array:
  """Returns ln P(word | context), given `queries` and `direct_logits`."""
  class_N, event_N = layout.class_V[word_N], jnp.arange(len(word_N))
  log_NxC = class_log_probs(params, layout, query_NxD, logits.classes)
  log_NxM = member_log_probs(params, layout, query_NxD, class_N, logits.members)
  return log_NxC[event_N, class_N] + log_NxM[event_N, layout.place_V[word_N]]
