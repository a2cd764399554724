"""The last check of a gate: it must beat Kneser-Ney, which it can imitate."""

from collections.abc import Sequence

import numpy as np

from snmjax import progress
from snmjax.models.gated.channels.counted import Counted
from snmjax.models.gated.channels.expert import Evidence
from snmjax.models.gated.gate import weighing
from snmjax.models.gated.model import Gated

_RUN_EVENTS = 32
_LEAST_STRIDE = 24
_MOST_EVENTS = 4096
_ENOUGH_EVENTS = 2000  # A gate with fewer can spare none.
_DISCOUNTS = 0.6, 0.75, 0.9


def divided(stages: list[Evidence]) -> tuple[list[Evidence], list[Evidence]]:
  """Returns the evidence that the gate learns from, and a little to judge it by."""
  events = stages[0].prob_KxN.shape[1]
  if events < _ENOUGH_EVENTS:
    return stages, list(stages)
  stride = max(_LEAST_STRIDE, events // _MOST_EVENTS)
  is_spared_N = np.arange(events) // _RUN_EVENTS % stride == stride // 2
  lessons, exam = (
    [Evidence(*(x.compress(mask_N, axis=1) for x in stage)) for stage in stages]
    for mask_N in (~is_spared_N, is_spared_N)
  )
  return lessons, exam


def kneser_ney(model: Gated, words: Evidence, discount: float) -> np.ndarray:
  """Returns interpolated Kneser-Ney's probabilities, from the n-grams' channels."""
  stage, orders = model.words, {}
  for (expert, own), told in zip(stage, stage.input_spans, strict=True):
    if not isinstance(expert, Counted) or expert.source is not None:
      continue
    if expert.pattern.ngram_order and expert.statistics.startswith("cn"):
      orders[expert.pattern.ngram_order] = words.prob_KxN[own], words.input_IxN[told]
  prob_N = np.full(words.prob_KxN.shape[1], 1 / model.size)
  for order, (prob_KxN, input_IxN) in sorted(orders.items()):
    k = 1 if order == max(orders) else 2
    targets_N, excess_N = np.expm1(input_IxN[[0, k]], dtype=np.float64)
    mass_N = targets_N * ((1 - discount) * prob_KxN[0] + discount * prob_N)
    mass_N += excess_N * prob_KxN[k]
    np.divide(mass_N, targets_N + excess_N, out=prob_N, where=targets_N > 0)
  return prob_N


def compare(
  model: Gated, gates: Sequence[weighing.Params], stages: list[Evidence]
) -> None:
  """Warns if these gates do worse on some evidence than Kneser-Ney does."""
  weights = [
    weighing.weights(gate, stage.input_IxN, stage.live_KxN)
    for gate, stage in zip(gates, stages, strict=True)
  ]
  own = _perplexity(weighing.mixture(weights, stages, model.uses_within_K))
  plain = min(_perplexity(kneser_ney(model, stages[0], d)) for d in _DISCOUNTS)
  if not own <= plain:
    progress.log.warning(
      "This model is worse than Kneser-Ney on held-out text: its perplexity is %.2f, "
      "against %.2f. Give more held-out text, check the settings of config.gate, or "
      "use --config=kn5.",
      *(own, plain),
    )


def _perplexity(prob_N: np.ndarray) -> float:
  with np.errstate(divide="ignore"):
    return float(np.exp(-np.log(prob_N, dtype=np.float64).mean()))
