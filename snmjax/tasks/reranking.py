"""Picks from U lists of H hypotheses by F weighted features, and tunes the weights."""

from typing import NamedTuple

import numpy as np

from snmjax.host import parallel
from snmjax.host.native import kernel
from snmjax.tasks.metrics import Metric

_ROUNDS, _CANDIDATES, _ELITE = 12, 200, 40
_ORACLE_PASSES = 3


class Judged(NamedTuple):
  """Lists whose hypotheses have the S statistics of a metric."""

  span_Ux2: np.ndarray  # Where each list starts and stops.
  statistic_HxS: np.ndarray
  metric: Metric


@kernel
def best(
  feature_HxF: np.ndarray, weight_F: np.ndarray, span_Ux2: np.ndarray
) -> np.ndarray:
  """Returns each list's hypothesis of greatest score; ties go to the first."""
  best_U = span_Ux2[:, 0].copy()
  for item in range(len(best_U)):
    most = -np.inf
    for hypothesis in range(span_Ux2[item, 0], span_Ux2[item, 1]):
      score = 0.0
      for feature in range(len(weight_F)):
        score += weight_F[feature] * feature_HxF[hypothesis, feature]
      if score > most:
        most, best_U[item] = score, hypothesis
  return best_U


def _spreads(feature_HxF: np.ndarray, span_Ux2: np.ndarray) -> np.ndarray:
  """Returns each feature's standard deviation within a list, averaged over lists."""
  lists = (feature_HxF[start:stop] for start, stop in span_Ux2)
  return np.mean([(rows - rows[0]).std(axis=0) for rows in lists], axis=0)


def tune(
  feature_HxF: np.ndarray, weight_F: np.ndarray, is_free_F: np.ndarray, lists: Judged
) -> np.ndarray:
  """Returns `weight_F` with its free entries moved to lower the metric's loss.

  The loss is a step function, so this is the cross-entropy method: draw weights from a
  Gaussian, refit it to the best fifth, and repeat. Its mean settles in a broad basin,
  which carries over to other lists better than the lowest point does.
  """

  def loss(trial_F: np.ndarray) -> float:
    best_U = best(feature_HxF, trial_F, lists.span_Ux2)
    return float(lists.metric.loss(lists.statistic_HxS[best_U].sum(axis=0)))

  spread_F = _spreads(feature_HxF, lists.span_Ux2)
  is_free_F = is_free_F & (spread_F > 0)
  if not is_free_F.any():
    return weight_F
  # Scores come in any units, so search on the scale where a feature rivals those held.
  held = np.abs(weight_F * spread_F)[~is_free_F].sum() or 1.0
  deviation_F = np.divide(2 * held, spread_F, np.zeros(len(spread_F)), where=is_free_F)
  mean_F, rng = np.where(is_free_F, 0, weight_F), np.random.default_rng(0)
  for _ in range(_ROUNDS):
    trial_CxF = rng.normal(mean_F, deviation_F, (_CANDIDATES, len(mean_F)))
    ranked_C = np.argsort(parallel.run(loss, trial_CxF), kind="stable")
    step_ExF = trial_CxF[ranked_C[:_ELITE]] - mean_F
    # Measuring from the old mean keeps the search wide for as long as it travels.
    deviation_F = np.sqrt(np.mean(step_ExF**2, axis=0))
    mean_F = mean_F + step_ExF.mean(axis=0)
  # Four digits can be typed back in, and then give the very same ranking.
  rounded_F = np.where(is_free_F, [float(f"{w:.4g}") for w in mean_F], weight_F)
  return min(rounded_F, weight_F, key=loss)


def oracle(lists: Judged) -> np.ndarray:
  """Returns the best choice from each list, given the references.

  Each list in turn takes what is best beside the others' choices. That is exact for
  WER. For BLEU, which is no sum over sentences, it is a lower bound.
  """
  span_Ux2, statistic_HxS, metric = lists
  best_U = span_Ux2[:, 0].copy()
  sum_S = statistic_HxS[best_U].sum(axis=0)
  for _ in range(_ORACLE_PASSES):
    for item, (start, stop) in enumerate(span_Ux2):
      sum_S -= statistic_HxS[best_U[item]]
      own_NxS = statistic_HxS[start:stop]
      best_U[item] = start + metric.loss(sum_S + own_NxS).argmin()
      sum_S += statistic_HxS[best_U[item]]
  return best_U
