"""The generalized LM paper's protocol: perplexity of sampled five-word sequences.

The paper does not say whether a sequence's probability is that of its last word or of
all its words, so both are measured. Its authors' toolkit takes all the words, and
divides by their number, so claims are judged that way.

Reference: Pickhardt et al., A Generalized Language Model, Sections 4.2 and 4.3.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from snmjax.counts import builder
from snmjax.errors import Error
from snmjax.experiments import measures
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Setup
from snmjax.experiments.lab import Lab
from snmjax.experiments.reports import Results, Table, gain
from snmjax.features.pattern import Pattern
from snmjax.models.glm.model import Glm, gather_evidence
from snmjax.runtime.run import IN_MEMORY
from snmjax.text import corpus, sources
from snmjax.text.events import BOUNDARY, UNKNOWN, Text
from snmjax.text.tokenizer import Tokenizer

LENGTH = 5
SAMPLES = 100_000
PROTOCOLS = "sentences", "last_word", "all_words"
EXTRA = "GLM, extra term"
FAR_FIRST = "GLM, far words first"
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
  "MKN": ("kn5", {}),
  "GLM": ("glm5_paper", {}),
  FAR_FIRST: ("glm5", {"fit.steps": 0}),
  "GLM, learned": ("glm5", {}),
}


def starts(word_T: np.ndarray, length: int, seed: int) -> np.ndarray:
  """Returns the first events of a sample of the runs of words within a sentence."""
  ends_T = np.append(0, np.cumsum(word_T == BOUNDARY))
  start_S = np.flatnonzero(ends_T[length:] == ends_T[:-length])
  return np.random.default_rng(seed).permutation(start_S)[:SAMPLES]


def _sample(lab: Lab, data: Data, order: int) -> tuple[np.ndarray, ...]:
  """Returns the sequences' first events, their words, and whether each was seen."""
  # Every model counts the same n-grams, and this one is the smallest to keep.
  counted = Setup("kn5", data, {"order": order})

  def look_up() -> dict[str, np.ndarray]:
    model = lab.model(counted)
    text = model.reader.read(sources.File(lab.text(data)))
    order_T = model.scorer.matched_orders(text, range(len(text)))
    return {"word_T": text.word_T, "seen_T": order_T >= order}

  found = lab.remember(lab.key("seen", counted), look_up)
  start_S = starts(found["word_T"], max(LENGTH, order), lab.seed)
  if not len(start_S):
    raise Error(f"The test text of {data.corpus} has no run of {LENGTH} words.")
  word_SxN = found["word_T"][start_S[:, None] + np.arange(order)]
  return start_S, word_SxN, found["seen_T"][start_S + order - 1]


def perplexities(lab: Lab, ladder: Sequence[Setup]) -> dict[str, Any]:
  """Perplexity by each protocol, and of the seen and the unseen sequences.

  `ladder` has a model of each order from 1 to n. Sequences are cut to n words, and the
  kth word is scored by the kth model, which reads nothing before the sequence.
  """
  top, scores = ladder[-1], [lab.scores(setup) for setup in ladder]
  start_S, _, seen_S = _sample(lab, top.data, len(ladder))
  log10_SxN = np.stack([log10_T[start_S + k] for k, log10_T in enumerate(scores)], 1)
  row = {"sentences": measures.perplexity_of(scores[-1])}
  for name, read_SxK in (("last_word", log10_SxN[:, -1:]), ("all_words", log10_SxN)):
    row[name] = measures.perplexity_of(read_SxK)
    row[f"{name}_seen"] = measures.perplexity_of(read_SxK[seen_S])
    row[f"{name}_unseen"] = measures.perplexity_of(read_SxK[~seen_S])
  words = lab.trained(top)["info"]["training_words"]
  return row | {"seen_share": seen_S.mean(), "train_words": words}


def ladder_of(name: str, data: Data, order: int, **overrides: Any) -> list[Setup]:
  """Up to bigrams there is one word to drop, and so only Kneser-Ney."""
  return [
    Setup(name, data, {"order": k, **overrides})
    if k > 2
    else Setup("kn5", data, {"order": k})
    for k in range(1, order + 1)
  ]


def cells(data: Data, orders: Sequence[int], **labels: Any) -> Iterator[Cell]:
  """Yields a cell for each order of each of `MODELS`."""
  for order in orders:
    for model, (name, overrides) in MODELS.items():
      ladder = ladder_of(name, data, order, **overrides)
      yield Cell({**labels, "order": order, "model": model}, perplexities, ladder)


def gains(results: Results, metrics: Sequence[str], *labels: str) -> Results:
  """Returns a row for each generalized LM and metric, with its gain over MKN."""
  rows = []
  for row in results.rows:
    baseline = results.where(model="MKN", **{k: row[k] for k in ("order", *labels)})
    for metric in metrics if row["model"] != "MKN" else ():
      change = gain(baseline.value(metric), Results([row]).value(metric))
      rows.append({**row, "protocol": metric.replace("_", " "), "gain": change})
  return Results(rows)


def weights_note(gains: Results, where: str) -> str:
  """Says what unequal weights make of the gain, given one row of it for each model."""
  equal, far, learned = gains.values("GLM", FAR_FIRST, "GLM, learned", metric="gain")
  return (
    f"For {where}, the same 5-gram counts gain {equal:.1f}% with equal weights, "
    f"{far:.1f}% if far words are dropped first, and {learned:.1f}% with learned ones."
  )


def _toolkit_scores(glm: Glm, word_SxN: np.ndarray, floor: float) -> np.ndarray:
  """Scores last words by MKN, the GLM, and the GLM with the extra term: 3 x 2 x S.

  The middle axis has the word's score, and the sum of the scores of all words.
  """
  text, length = Text.from_words(word_SxN.ravel()), word_SxN.shape[1]
  found = gather_evidence(glm.nodes, text, range(len(text)))
  share_PxS = found.share_PxN[:, length - 1 :: length].astype(np.float64)
  leftover_PxS = found.leftover_PxN[:, length - 1 :: length].astype(np.float64)
  own_Px2xS, size = np.stack([share_PxS, 1 - leftover_PxS], 1), glm.nodes[0].table.links
  unigram_2xS = own_Px2xS[0] + leftover_PxS[0] * [[1 / size], [1]]
  unigram_2xS[0, share_PxS[0] == 0] = floor
  scores = [np.stack([unigram_2xS] * 3)]
  for bits in range(1, len(glm.nodes)):
    lower = [scores[bits ^ 1 << k] for k in range(length) if bits >> k & 1]
    lower_3x2xS = np.mean(lower, axis=0)
    lower_3x2xS[0] = lower[-1][0]  # MKN drops the farthest word alone.
    lower_3x2xS[2] += [[floor], [floor * size]]
    scores.append(own_Px2xS[bits] + leftover_PxS[bits] * lower_3x2xS)
  return scores[-1]


def toolkit(lab: Lab, ladder: Sequence[Setup]) -> dict[str, Any]:
  """The GLM's gain with and without an extra term, which is not in the paper.

  One revision of KneserNeySmoother.java, in the GitHub repository
  renepickhardt/generalized-language-modeling-toolkit, also drops the predicted word: it
  sums n lower patterns, and divides by n - 1. The extra pattern finds no counts, and
  what it adds to the mean comes to 1 / (N + 1) for N training words. That is also its
  score for an unseen unigram. This follows it in both, with our counts and discounts.

  `ladder` has a GLM of each order from 1 to n. `mass` is the mean sum over the
  vocabulary at order n. Where it is not 1, the gain is not one of perplexity.
  """
  _, word_SxN, _ = _sample(lab, ladder[-1].data, len(ladder))
  words, log10s = lab.trained(ladder[-1])["info"]["training_words"], []
  for k, setup in enumerate(ladder, 1):
    glm = lab.model(setup).scorer
    assert isinstance(glm, Glm)
    score_3x2xS = _toolkit_scores(glm, word_SxN[:, :k], 1 / (words + 1))
    log10s.append(np.log10(score_3x2xS[:, 0]))
  kn, plain, extra = map(measures.perplexity_of, np.hstack(log10s))
  return {
    "train_words": words,
    "unknown_percent": 100 * np.mean(word_SxN == UNKNOWN),
    "gain_without": gain(kn, plain),
    "gain_with": gain(kn, extra),
    "mass": score_3x2xS[2, 1].mean(),
  }


def toolkit_cells(
  data: Data, shares: Sequence[float], orders: Sequence[int], **labels: Any
) -> Iterator[Cell]:
  for share, order in itertools.product(shares, orders):
    part = dataclasses.replace(data, train_share=share)
    ladder = [Setup("glm5_paper", part, {"order": k + 1}) for k in range(order)]
    own = {"model": EXTRA, "share": share, "order": order}
    yield Cell(labels | own, toolkit, ladder)


def toolkit_table(results: Results, *labels: str) -> Table:
  return results.where(model=EXTRA).table(
    "The gain on all words, without and with an extra term that the authors' toolkit "
    "has. With it, the scores sum to the mass shown, so the gain is not one of "
    "perplexity",
    *labels,
    *("train_words", "unknown_percent", "order", "gain_without", "gain_with", "mass"),
  )


def without_toolkit(results: Results) -> Results:
  return Results([row for row in results.rows if row["model"] != EXTRA])


def singletons(lab: Lab, data: Data, back: Sequence[int]) -> dict[str, Any]:
  """The percentages of a pattern's occurrences, and of its distinct ones, seen once."""
  files = [sources.File(path) for path in lab.files(data).train]
  settings = lab.settings(Setup("kn5", data)).text
  text = corpus.read_corpus(
    IN_MEMORY, files, None, Tokenizer.from_config(settings), settings
  ).text
  count_L = builder.count(IN_MEMORY, Pattern(tuple(back)), text).count_L
  once = 100 * np.count_nonzero(count_L == 1)
  return {
    "of_total": once / max(count_L.sum(), 1),
    "of_unique": once / max(len(count_L), 1),
  }
