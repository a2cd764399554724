"""WER and BLEU, as functions of S statistics that add up over sentences."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from snmjax import errors

_BLEU_ORDER = 4


class Metric(NamedTuple):
  """A figure for a corpus, in percent.

  Attributes:
    statistics: Gives a row of them for each of the hypotheses of one reference.
    figure: Takes their sums, on the last axis.
    sign: 1 if less is better, and otherwise -1.
  """

  statistics: Callable[[Sequence[str], str], list[list[int]]]
  figure: Callable[[np.ndarray], np.ndarray]
  sign: int

  def loss(self, sum_S: np.ndarray) -> np.ndarray:
    return self.sign * self.figure(sum_S)


def _word_error_rate() -> Metric:
  jiwer = errors.optional_import("jiwer", "WER")

  def errors_in(hypothesis: str, reference: str) -> int:
    if not reference:  # Older versions of jiwer refuse this.
      return len(hypothesis.split())
    found = jiwer.process_words(reference, hypothesis)
    return found.substitutions + found.deletions + found.insertions

  def statistics(hypotheses: Sequence[str], reference: str) -> list[list[int]]:
    return [[errors_in(h, reference), len(reference.split())] for h in hypotheses]

  def figure(sum_S: np.ndarray) -> np.ndarray:
    return 100 * sum_S[..., 0] / np.maximum(sum_S[..., 1], 1)

  return Metric(statistics, figure, sign=1)


def _bleu() -> Metric:
  sacrebleu = errors.optional_import("sacrebleu", "BLEU")

  def statistics(hypotheses: Sequence[str], reference: str) -> list[list[int]]:
    bleu = sacrebleu.BLEU(tokenize="none", force=True, references=[[reference]])
    scores = (bleu.corpus_score([hypothesis], None) for hypothesis in hypotheses)
    return [[s.sys_len, s.ref_len, *s.counts, *s.totals] for s in scores]

  def figure(sum_S: np.ndarray) -> np.ndarray:
    """sacreBLEU's score with its default smoothing, for many corpora at once."""
    length, wanted = np.maximum(sum_S[..., 0], 1), sum_S[..., 1]
    matched, total = sum_S[..., 2 : 2 + _BLEU_ORDER], sum_S[..., 2 + _BLEU_ORDER :]
    smoothed = np.where(matched, matched, 0.5 ** np.cumsum(matched == 0, axis=-1))
    log_precision = np.log(smoothed / np.maximum(total, 1)).mean(axis=-1)
    score = 100 * np.exp(log_precision + np.minimum(0, 1 - wanted / length))
    return score * (matched.any(axis=-1) & total.all(axis=-1))

  return Metric(statistics, figure, sign=-1)


_METRICS = {"wer": _word_error_rate, "bleu": _bleu}


def named(name: str) -> Metric:
  if name not in _METRICS:
    raise errors.Error(f"There is no metric {name}. {errors.choices(name, _METRICS)}")
  return _METRICS[name]()
