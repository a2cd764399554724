"""The class network: a feed-forward model of the target's class.

Like the gate, it runs on JAX arrays in training and on NumPy arrays in scoring.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from snmjax.models.gated.gate import Params
from snmjax.native import kernel
from snmjax.text.events import BOUNDARY

RECENT = 5  # Words that the network reads one by one.
WINDOW = 24  # Words that it reads as a fading mean.
_FADE_W = (0.88 ** np.arange(WINDOW) * (np.arange(WINDOW) >= 1) / 3).astype(np.float32)


@kernel
def windows(
  word_T: np.ndarray, reach_T: np.ndarray, event_N: np.ndarray, symbol_V: np.ndarray
) -> np.ndarray:
  """Returns the symbols of each event's last words, newest first, and then -1."""
  symbol_NxW = np.full((len(event_N), WINDOW), -1, np.int32)
  for i, event in enumerate(event_N):
    for back in range(1, min(reach_T[event], WINDOW) + 1):
      symbol_NxW[i, back - 1] = symbol_V[
        word_T[event - back] if back <= event else BOUNDARY
      ]
  return symbol_NxW


def logits(
  params: Params, symbol_NxW: Any, drop: Callable[[Any], Any] = lambda x: x
) -> tuple[Any, Any]:
  """Returns the logit of each class, and the last hidden layer."""
  xp = symbol_NxW.__array_namespace__()
  vector_NxWxD = params["embedding"][symbol_NxW]
  is_word_NxW = (symbol_NxW >= 0).astype(xp.float32)
  recent_NxRxD = vector_NxWxD[:, :RECENT] * is_word_NxW[:, :RECENT, None]
  mean_Nx1xD = (is_word_NxW * _FADE_W)[:, None] @ vector_NxWxD
  input_NxE = xp.concat([recent_NxRxD, mean_Nx1xD], axis=1).reshape(len(symbol_NxW), -1)
  hidden_NxH = drop(input_NxE)
  for weight, bias in params["hidden"]:
    hidden_NxH = xp.maximum(hidden_NxH @ weight + bias, 0)
  weight, bias = params["output"]
  return drop(hidden_NxH) @ weight + bias, hidden_NxH
