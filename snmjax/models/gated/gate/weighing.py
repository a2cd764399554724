"""The gate: a small network from what the experts report to their channels' weights.

These functions take NumPy arrays or JAX arrays alike. Training differentiates them with
JAX, and scoring runs them with NumPy, which starts at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax.host import arrays

Params = dict[str, Any]

# No live channel's weight underflows, so every word keeps a probability above zero.
LOGIT_RANGE = 30.0


def _total(value_KxN: Any) -> Any:
  # On a CPU, XLA's own sum over a short leading axis is ten times slower.
  return np.ones(len(value_KxN), np.float32) @ value_KxN


def weights(params: Params, input_IxN: Any, live_KxN: Any) -> Any:
  """Returns softmax(g(x)) over the live channels, for each of N queries."""
  xp = arrays.namespace(input_IxN)
  hidden_HxN = input_IxN
  for weight, bias in params["hidden"]:
    hidden_HxN = weight @ hidden_HxN
    hidden_HxN += bias
    hidden_HxN = xp.maximum(hidden_HxN, 0)
  weight, bias = params["output"]
  logit_KxN = xp.clip(weight @ hidden_HxN + bias, -LOGIT_RANGE, LOGIT_RANGE)
  weight_KxN = xp.exp(logit_KxN) * live_KxN
  return weight_KxN / _total(weight_KxN)


def mixture(weights: Sequence[Any], stages: Sequence[Any], uses_within_K: Any) -> Any:
  """Returns P(word), given the weights and the evidence of one stage or of two."""
  part_KxN = weights[0] * stages[0].prob_KxN
  if len(stages) == 1:
    return _total(part_KxN)
  within_N = _total(weights[1] * stages[1].prob_KxN)
  return (1 - uses_within_K) @ part_KxN + (uses_within_K @ part_KxN) * within_N


def without(params: Params, kept_I: np.ndarray, kept_K: np.ndarray) -> Params:
  """Returns the gate of some inputs and channels. The other inputs count as 0."""
  layers = [list(layer) for layer in (*params["hidden"], params["output"])]
  layers[0][0] = layers[0][0][:, kept_I]
  return {"hidden": layers[:-1], "output": [value[kept_K] for value in layers[-1]]}


def size(tree: Any) -> int:
  """Returns how many numbers some parameters hold."""
  if isinstance(tree, dict | list):
    return sum(map(size, tree.values() if isinstance(tree, dict) else tree))
  return 0 if tree is None else tree.size
