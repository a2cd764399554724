"""The PLRE paper's pair of models, and paired intervals for its smaller differences."""

import pathlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax.errors import Error
from snmjax.experiments import data as corpora
from snmjax.experiments import measures, papers
from snmjax.experiments.data import Data
from snmjax.experiments.design import Setup
from snmjax.experiments.lab import Lab
from snmjax.formats import nbest
from snmjax.tasks import bootstrap, metrics, rescore


def pair(data: Data, order: int, tune: bool = True, **both: Any) -> dict[str, Setup]:
  """Returns modified Kneser-Ney and PLRE, with the overrides `both`.

  On the paper's corpora, PLRE chooses among the paper's ranks, or takes the least.
  """
  own = {}
  if ranks := papers.PLRE_RANKS.get(data.corpus):
    own = {"tune_ranks": ranks} if tune else {"ranks": ranks[:1]}
  both |= {"order": order}
  return {
    "int-MKN": Setup("kn5", data, both),
    # As in the paper, a 4-gram has low-rank terms up to trigrams.
    "PLRE": Setup("plre3" if order <= 3 else "plre4", data, both | own),
  }


def _totals(statistic_NxK: np.ndarray) -> np.ndarray:
  """Returns the sums, and then their resamples, which N alone decides."""
  blocks = bootstrap.Blocks(statistic_NxK.shape[1])
  blocks.add(statistic_NxK)
  return np.vstack([blocks.sum_BxK.sum(axis=0), blocks.resampled()])


def _change(before_R: np.ndarray, after_R: np.ndarray) -> dict[str, float]:
  change_R = after_R - before_R
  return measures.with_interval("change", change_R[0], bootstrap.interval(change_R[1:]))


def change_of_gain(lab: Lab, pairs: Sequence[Sequence[Setup]]) -> dict[str, float]:
  """By how many points the second pair's gain on one test text exceeds the first's."""
  gains = []
  for baseline, setup in pairs:
    log10_N = lab.scores(baseline) - lab.scores(setup)
    log10_R, events_R = _totals(np.column_stack([log10_N, np.ones(len(log10_N))])).T
    gains.append(100 * (1 - 10 ** (log10_R / events_R)))
  return _change(*gains)


def change_of_bleu(
  lab: Lab,
  setups: Sequence[Setup],
  lists: Sequence[pathlib.Path],
  feature: str,
  weight: float,
) -> dict[str, float]:
  """BLEU with each of two models in place of a Moses feature, at that one's weight."""
  path = _without_feature(lab, lists[0], feature, weight)
  found = nbest.read_lists(path, None)
  references, bleu = nbest.read_references(lists[1], found), metrics.named("bleu")

  def figures(hypotheses: Sequence[str]) -> np.ndarray:
    pairs = zip(hypotheses, references, strict=True)
    return bleu.figure(
      _totals(np.array([bleu.statistics([h], r)[0] for h, r in pairs]))
    )

  def reranked(setup: Setup) -> np.ndarray:
    best = rescore.rescore(lab.model(setup), path, weights={"model": weight}).best
    return figures([best[key] for key in found.ids])

  first_R = figures([found.hypotheses[at] for at in found.span_Ux2[:, 0]])
  before_R, after_R = map(reranked, setups)
  row = {"first": first_R[0], "baseline": before_R[0], "bleu": after_R[0]}
  return row | _change(before_R, after_R)


def _without_feature(
  lab: Lab, path: pathlib.Path, feature: str, weight: float
) -> pathlib.Path:
  value = re.compile(rf"\s{re.escape(feature)}[=:]\s*(\S+)")

  def rewritten(line: str) -> str:
    try:
      key, words, features, total = line.split("|||")[:4]
      rest = float(total) - weight * float(value.findall(f" {features}")[0])
    except (IndexError, ValueError):
      raise Error(
        f"{path}: {line!r:.60} is not a Moses hypothesis with the feature "
        f"{feature}. Set config.feature to the name of the decoder's model."
      ) from None
    return f"{key}|||{words}||| ||| {rest}"

  lines = map(rewritten, filter(str.strip, corpora.lines([path])))
  return corpora.written(lab.folder / f"{lab.key(path, feature, weight)}.txt", lines)
