"""The class network: a feed-forward model of the next class, and of the word within it.

Like the gate, it runs on JAX arrays in training and on NumPy arrays in scoring.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snmjax.models.gated import floor, gate
from snmjax.models.gated.expert import Evidence, Expert, Scene
from snmjax.native import kernel
from snmjax.text.events import BOUNDARY

# The logit of an empty place among a class's members.
ABSENT = -1e4
_TILE = 1024  # Events whose activations fit in the cache.


@kernel
def windows(
  word_T: np.ndarray,
  reach_T: np.ndarray,
  event_N: np.ndarray,
  symbol_V: np.ndarray,
  width: int,
) -> np.ndarray:
  """Returns the symbols of each event's last words, newest first, and then -1."""
  symbol_NxW = np.full((len(event_N), width), -1, np.int32)
  for i, event in enumerate(event_N):
    for back in range(1, min(reach_T[event], width) + 1):
      word = word_T[event - back] if back <= event else BOUNDARY
      symbol_NxW[i, back - 1] = symbol_V[word]
  return symbol_NxW


def forward(
  params: gate.Params,
  fade_W: Any,
  symbol_NxW: Any,
  drop: Callable[[Any], Any] = lambda x: x,
) -> tuple[Any, Any]:
  """Returns each class's logit, and a query to match against the words' embeddings.

  The input is the last few embeddings, and a fading sum of those in the whole window.
  """
  xp = symbol_NxW.__array_namespace__()
  embedding_SxD, (weight, bias) = params["embedding"], params["hidden"]
  recent = len(weight) // embedding_SxD.shape[1] - 1
  vector_NxWxD = embedding_SxD.take(symbol_NxW, axis=0, mode="clip")
  is_word_NxW = (symbol_NxW >= 0).astype(xp.float32)
  recent_NxRxD = vector_NxWxD[:, :recent] * is_word_NxW[:, :recent, None]
  faded_Nx1xD = (vector_NxWxD * (is_word_NxW * fade_W)[..., None]).sum(1, keepdims=True)
  input_NxE = xp.concat([recent_NxRxD, faded_Nx1xD], axis=1).reshape(
    len(symbol_NxW), -1
  )
  hidden_NxH = drop(xp.maximum(drop(input_NxE) @ weight + bias, 0))
  weight, bias = params["classes"]
  return hidden_NxH @ weight + bias, hidden_NxH @ params["query"]


def member_logits(query_NxD: Any, vector_NxMxD: Any, prior_NxM: Any) -> Any:
  """Returns the logits of a class's M places, which start from their unigram counts."""
  return (vector_NxMxD * query_NxD[:, None]).sum(axis=2) + prior_NxM


def _log_softmax(logit_NxK: np.ndarray) -> np.ndarray:
  logit_NxK = logit_NxK - logit_NxK.max(axis=1, keepdims=True)
  return logit_NxK - np.log(np.exp(logit_NxK).sum(axis=1, keepdims=True))


class _Outputs(NamedTuple):
  """What the first stage leaves for the second."""

  log_prob_NxC: np.ndarray
  query_NxD: np.ndarray


@dataclasses.dataclass(frozen=True)
class Network(Expert):
  """P(class | context). The gate also sees its entropy and its largest probability.

  Attributes:
    classes: The clustering that it predicts.
    symbol_V: Each word's row in the embedding. Rare words share their class's.
    fade_W: The weight of each place in the window.
    params: The weights of `forward`.
  """

  classes: int
  symbol_V: np.ndarray
  fade_W: np.ndarray
  params: gate.Params

  name = "network"
  inputs = 2

  @property
  def target_classes(self) -> int:
    return self.classes

  @property
  def context_words(self) -> int:
    return len(self.fade_W)

  @property
  def parameters(self) -> int:
    return gate.size(self.params)

  def observe(self, scene: Scene, out: Evidence) -> np.ndarray:
    text, width = scene.text, len(self.fade_W)
    symbol_NxW = windows(text.word_T, text.reach_T, scene.event_N, self.symbol_V, width)
    tiles = []
    for start in range(0, len(scene), _TILE):
      tile = slice(start, start + _TILE)
      logit_NxC, query_NxD = forward(self.params, self.fade_W, symbol_NxW[tile])
      log_prob_NxC = _log_softmax(logit_NxC)
      out.input_IxN[0, tile] = -np.einsum(
        "nc,nc->n", np.exp(log_prob_NxC), log_prob_NxC
      )
      out.input_IxN[1, tile] = log_prob_NxC.max(axis=1)
      tiles.append((log_prob_NxC, query_NxD))
    outputs = scene.shared[self.name] = _Outputs(
      *map(np.concatenate, zip(*tiles, strict=True))
    )
    class_N = scene.classes[self.classes].take(scene.word_N)
    out.prob_KxN[0] = np.exp(outputs.log_prob_NxC[np.arange(len(scene)), class_N])
    out.live_KxN[0] = 1
    return outputs.log_prob_NxC

  def spread(
    self, notes: np.ndarray, weight_KxN: np.ndarray, total_V: np.ndarray
  ) -> None:
    total_V += weight_KxN[0, 0] * np.exp(notes[0])


@dataclasses.dataclass(frozen=True)
class Members(Expert):
  """The network's P(word | class, context): a softmax over the class's M places.

  The class's most frequent words have a place each, and the rest share the last one.

  Attributes:
    place_V: Each word's place.
    share_V: Its unigram share of that place.
    vector_CxMxD: The embedding of each place; zero for the last.
    prior_CxM: The log count of each place, or ABSENT.
  """

  place_V: np.ndarray
  share_V: np.ndarray
  vector_CxMxD: np.ndarray
  prior_CxM: np.ndarray

  name = "network"
  inputs = 2

  def observe(self, scene: Scene, out: Evidence) -> tuple[np.ndarray, np.ndarray]:
    outputs, class_N = scene.shared[self.name], scene.given_N
    event_N = np.arange(len(scene)) * (not scene.each_class)
    log_prob_NxM = _log_softmax(
      member_logits(
        outputs.query_NxD[event_N], self.vector_CxMxD[class_N], self.prior_CxM[class_N]
      )
    )
    prob_NxM = np.exp(log_prob_NxM)
    place_N, share_N = self.place_V.take(scene.word_N), self.share_V.take(scene.word_N)
    out.prob_KxN[0] = prob_NxM[np.arange(len(scene)), place_N] * share_N
    out.live_KxN[0] = 1
    out.input_IxN[0] = -np.einsum("nm,nm->n", prob_NxM, log_prob_NxM)
    out.input_IxN[1] = outputs.log_prob_NxC[event_N, class_N]
    assert scene.given_V is not None
    return prob_NxM, scene.given_V

  def spread(
    self,
    notes: tuple[np.ndarray, np.ndarray],
    weight_KxN: np.ndarray,
    total_V: np.ndarray,
  ) -> None:
    prob_CxM, class_V = notes
    cell_V = class_V * prob_CxM.shape[1] + self.place_V
    floor.add_by_class(total_V, (prob_CxM * weight_KxN.T).ravel(), cell_V, self.share_V)
