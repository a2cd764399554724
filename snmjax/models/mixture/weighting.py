"""Interpolation weights, from the natural log probabilities of M models at N events."""

import numpy as np

_MOST_STEPS = 2000
_TOLERANCE = 1e-6  # In nats an event: a millionth of the perplexity.


def _scaled(log_MxN: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """Returns probabilities over each event's greatest, and the log of that."""
  most_N = np.maximum(log_MxN.max(axis=0), np.finfo(float).min)
  return np.exp(log_MxN - most_N), most_N


def mixed(log_MxN: np.ndarray, weight_M: np.ndarray) -> np.ndarray:
  """Returns ln sum_m weight_m P_m at each event."""
  prob_MxN, most_N = _scaled(log_MxN[weight_M > 0])
  with np.errstate(divide="ignore"):
    return np.log(np.einsum("m,mn->n", weight_M[weight_M > 0], prob_MxN)) + most_N


def fit(log_MxN: np.ndarray) -> np.ndarray:
  """Returns the weights that give the events the greatest likelihood.

  A step of EM multiplies each weight by g_m = mean_n P_mn / sum_k weight_k P_kn. The
  log likelihood is concave, so it is then within ln max_m g_m of its maximum.
  """
  log_MxN = log_MxN[:, np.isfinite(log_MxN).any(axis=0)]  # No weights help the others.
  models, events = log_MxN.shape
  weight_M = np.full(models, 1 / models)
  if not events:
    return weight_M
  prob_MxN, _ = _scaled(log_MxN)
  for _ in range(_MOST_STEPS):
    total_N = np.einsum("m,mn->n", weight_M, prob_MxN)
    gain_M = np.einsum("mn,n->m", prob_MxN, 1 / total_N) / events
    if gain_M.max() < 1 + _TOLERANCE:
      break
    weight_M *= gain_M
  # EM nears a weight of zero and never reaches it, so one model alone may do better.
  alone_M = log_MxN.sum(axis=1)
  if alone_M.max() > mixed(log_MxN, weight_M).sum() + _TOLERANCE**2 * events:
    return np.eye(models)[alone_M.argmax()]
  return weight_M / weight_M.sum()
