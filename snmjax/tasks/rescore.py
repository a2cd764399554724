"""From n-best lists and models to reranked lists, and their WER or BLEU."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from snmjax import errors, progress
from snmjax.errors import Error
from snmjax.files import archive
from snmjax.formats import loading
from snmjax.formats import nbest as nbest_format
from snmjax.formats.loading import ModelLike
from snmjax.formats.nbest import Lists
from snmjax.host import arrays
from snmjax.models.bundle import Bundle
from snmjax.tasks import bootstrap, metrics, reranking, scoring
from snmjax.text import sources


@dataclasses.dataclass(frozen=True)
class Report:
  """A metric in percent on the lists that were not tuned on, with 95% intervals.

  Attributes:
    metric: wer or bleu.
    dev_lists: How many lists were set aside for tuning.
    test_lists: How many the figures cover.
    before: For the first hypothesis of each list.
    after: For the reranked best.
    oracle: For the best that any reranking could pick.
    change: after - before. Its interval is paired.
  """

  metric: str
  dev_lists: int
  test_lists: int
  before: float
  before_interval: tuple[float, float]
  after: float
  after_interval: tuple[float, float]
  oracle: float
  oracle_interval: tuple[float, float]
  change: float
  change_interval: tuple[float, float]


class Rescoring(NamedTuple):
  """The best hypothesis by id, the weights by feature, and a report if one can be."""

  best: dict[str, str]
  weights: dict[str, float]
  report: Report | None


@archive.blaming_damage
def rescore(
  models: ModelLike | Sequence[ModelLike],
  nbest: str | os.PathLike,
  reference: str | os.PathLike | None = None,
  *,
  weights: Mapping[str, float] | None = None,
  dev_share: float = 0.5,
  metric: str | None = None,
  unknown_words: int | None = None,
  unnormalized: bool = False,
  encoding: str | None = None,
  adapt: bool = True,
) -> Rescoring:
  """Reranks n-best lists by a weighted sum of features.

  Args:
    models: One or more models, or their files.
    nbest: Moses' lists, or tab-separated ones.
    reference: The right answers, with which weights are tuned and a report is made.
    weights: Those to hold fixed, by feature: score, score2, ... for the file's own;
      model, model2, ... for natural log probabilities; words; and rank.
    dev_share: The share of the lists, evenly spaced, to tune on; 0 for no tuning.
    metric: wer or bleu. The default is bleu for Moses' lists, and wer for others.
    unknown_words: Among how many words a model's <unk> is divided. The default is the
      number of distinct words in the lists that it lacks.
    unnormalized: Takes raw scores from the models that have them.
    encoding: That of the files, if it is not UTF-8 and they have no byte-order mark.
    adapt: If false, takes each model's `static()`.
  """
  _check(nbest, reference, dev_share, unknown_words)
  opened = [model for _, model in loading.named_models(models)]
  if not adapt:
    opened = [dataclasses.replace(m, scorer=m.scorer.static()) for m in opened]
  if unnormalized:
    opened = _unnormalized(opened)
  lists = nbest_format.read_lists(nbest, encoding)
  given = {"score": 1.0, **(weights or {})}
  chosen = _starting_weights(lists.score_HxK.shape[1], len(opened), given)
  metric = metric or ("bleu" if lists.is_moses else "wer")
  judged = None if reference is None else _judged(lists, reference, metric, encoding)
  feature_HxF = _features(lists, opened, unknown_words)
  weight_F = np.array(list(chosen.values()))
  # Files are often sorted by speaker or source, so no one stretch stands for the rest.
  is_dev_U = np.diff(np.floor(dev_share * np.arange(len(lists.ids) + 1))) > 0
  if judged and is_dev_U.any():
    is_free_F = np.array([name not in given for name in chosen])
    dev = judged._replace(span_Ux2=lists.span_Ux2[is_dev_U])
    weight_F = reranking.tune(feature_HxF, weight_F, is_free_F, dev)
  best_U = reranking.best(feature_HxF, weight_F, lists.span_Ux2)
  return Rescoring(
    {key: lists.hypotheses[at] for key, at in zip(lists.ids, best_U, strict=True)},
    dict(zip(chosen, weight_F.tolist(), strict=True)),
    _report(judged, best_U, ~is_dev_U, metric) if judged else None,
  )


def _check(
  nbest: object, reference: object, dev_share: float, unknown_words: int | None
) -> None:
  if nbest == reference == "-":
    raise Error("Standard input can be read only once. Give the reference as a file.")
  if not 0 <= dev_share < 1:
    raise Error(f"dev_share is {dev_share}; set it to at least 0 and below 1.")
  if unknown_words is not None and unknown_words < 1:
    raise Error(f"unknown_words is {unknown_words}; set it to 1 or more.")


def _unnormalized(models: list[Bundle]) -> list[Bundle]:
  """Switches the models that have raw scores, of which there must be one."""
  switched = list(models)
  for number, model in enumerate(models):
    with contextlib.suppress(Error):
      switched[number] = dataclasses.replace(model, scorer=model.scorer.unnormalized())
  if all(model.scorer.is_normalized for model in switched):
    raise Error("No model here has unnormalised scores. Leave --unnormalized out.")
  return switched


def _starting_weights(
  scores: int, models: int, given: Mapping[str, float]
) -> dict[str, float]:
  """Returns a weight for each column of `_features`."""

  def numbered(name: str, count: int) -> list[str]:
    return [f"{name}{number + 1 if number else ''}" for number in range(count)]

  weights = dict.fromkeys(numbered("score", scores), 1.0)
  weights |= dict.fromkeys(numbered("model", models), 1 / models)
  weights |= {"words": 0.0, "rank": 0.0}
  for name, weight in given.items():
    if name not in weights:
      raise Error(f"There is no feature {name}. {errors.choices(name, weights)}")
    if not math.isfinite(weight):
      raise Error(f"The weight of {name} is {weight}; set it to a finite number.")
    weights[name] = float(weight)
  return weights


def _features(
  lists: Lists, models: list[Bundle], unknown_words: int | None
) -> np.ndarray:
  # A recogniser's order may reflect a language model that its scores leave out.
  owner_H, hypothesis_H = arrays.ranges(*lists.span_Ux2.T)
  rank_H = hypothesis_H - lists.span_Ux2[owner_H, 0] + 1
  return np.column_stack(
    [
      lists.score_HxK,
      *(_log_probs(model, lists, unknown_words) for model in models),
      [len(hypothesis.split()) for hypothesis in lists.hypotheses],
      -np.log(rank_H),
    ]
  )


def _log_probs(model: Bundle, lists: Lists, unknown_words: int | None) -> np.ndarray:
  """Returns ln P(hypothesis), with <unk>'s probability spread over the unknown words.

  Otherwise each would get the probability of them all, and beat rare known words.

  Reference: Chen, Zhang, Anastasakos and Alleva, Investigation of Sampling Techniques
  for Maximum Entropy Language Modeling Training, Section 5.2.
  """
  source = sources.Lines(lists.as_written, f"the hypotheses of {lists.name}")
  log10, unknown, keys, words = [], [], set[int](), 0
  for scored in scoring.score_passages(model.reader, model.scorer, source, True, False):
    passage = scored.passage
    log10.append(scored.by_sentence())
    unknown.append(np.diff(np.cumsum(passage.oov_N)[passage.end_S - 1], prepend=0))
    keys.update(passage.sentences.pieces.key_N[passage.piece_N[passage.oov_N]].tolist())
    words += len(passage.oov_N) - len(passage.end_S)
  unknown_H = np.concatenate(unknown)
  if 2 * unknown_H.sum() > words:
    progress.log.warning(
      "%.0f%% of the words in %s are unknown to a model. Give the lists the case and "
      "the tokens of its training text, or train it with text.lowercase.",
      100 * unknown_H.sum() / words,
      lists.name,
    )
  spread = math.log(unknown_words or len(keys) or 1)
  return np.concatenate(log10) * np.log(10) - unknown_H * spread


def _judged(
  lists: Lists, path: str | os.PathLike, metric_name: str, encoding: str | None
) -> reranking.Judged:
  metric, rows = metrics.named(metric_name), list[list[int]]()
  references = nbest_format.read_references(path, lists, encoding)
  for item, reference in enumerate(progress.track(references, "Comparing", " lists")):
    hypotheses = lists.hypotheses[slice(*lists.span_Ux2[item])]
    distinct = list(set(hypotheses))  # Moses lists a string once for each derivation.
    found = dict(zip(distinct, metric.statistics(distinct, reference), strict=True))
    rows += map(found.__getitem__, hypotheses)
  return reranking.Judged(lists.span_Ux2, np.array(rows), metric)


def _report(
  judged: reranking.Judged, best_U: np.ndarray, is_test_U: np.ndarray, metric_name: str
) -> Report:
  test = judged._replace(span_Ux2=judged.span_Ux2[is_test_U])

  def measured(chosen_U: np.ndarray) -> np.ndarray:
    """Returns the figure, and then its resamples."""
    blocks = bootstrap.Blocks(test.statistic_HxS.shape[1])
    blocks.add(test.statistic_HxS[chosen_U])
    return test.metric.figure(np.vstack([blocks.sum_BxK.sum(0), blocks.resampled()]))

  def with_interval(figure_R: np.ndarray) -> tuple[float, tuple[float, float]]:
    return float(figure_R[0]), bootstrap.interval(figure_R[1:])

  before_R, after_R = measured(test.span_Ux2[:, 0]), measured(best_U[is_test_U])
  return Report(
    metric_name,
    len(best_U) - len(test.span_Ux2),
    len(test.span_Ux2),
    *with_interval(before_R),
    *with_interval(after_R),
    *with_interval(measured(reranking.oracle(test))),
    *with_interval(after_R - before_R),
  )
