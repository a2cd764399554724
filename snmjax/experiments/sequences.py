"""The generalized LM paper's protocol: perplexity of sampled five-word sequences.

The paper does not say whether a sequence's probability is that of its last word or of
all its words, so both are measured. Only the second gives its fall of perplexity with
the order, so claims are judged by that one.

Reference: Pickhardt et al., A Generalized Language Model, Sections 4.2 and 4.3.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from snmjax.counts import builder
from snmjax.errors import Error
from snmjax.experiments import measures, papers
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Setup
from snmjax.experiments.lab import Lab
from snmjax.experiments.reports import Results, gain
from snmjax.features.pattern import Pattern
from snmjax.text import corpus, sources
from snmjax.text.events import BOUNDARY
from snmjax.text.tokenizer import Tokenizer

LENGTH = 5
SAMPLES = 100_000
PROTOCOLS = "sentences", "last_word", "all_words"


def starts(word_T: np.ndarray, length: int, seed: int) -> np.ndarray:
  """Returns the first events of a sample of the runs of words within a sentence."""
  ends_T = np.append(0, np.cumsum(word_T == BOUNDARY))
  start_S = np.flatnonzero(ends_T[length:] == ends_T[:-length])
  return np.random.default_rng(seed).permutation(start_S)[:SAMPLES]


def perplexities(lab: Lab, ladder: Sequence[Setup]) -> dict[str, Any]:
  """Perplexity by each protocol, and of the seen and the unseen sequences.

  `ladder` has a model of each order from 1 to n. Sequences are cut to n words, and the
  kth word is scored by the kth model, which reads nothing before the sequence.
  """
  order, top = len(ladder), ladder[-1]
  scores = [lab.scores(setup) for setup in ladder]
  # Every model counts the same n-grams, and this one is the smallest to keep.
  counted = Setup("kn5", top.data, {"order": order})

  def look_up() -> dict[str, np.ndarray]:
    model = lab.model(counted)
    text = model.reader.read(sources.File(lab.text(top.data)))
    order_T = model.scorer.matched_orders(text, range(len(text)))
    return {"word_T": text.word_T, "seen_T": order_T >= order}

  found = lab.remember(lab.key("seen", counted), look_up)
  start_S = starts(found["word_T"], max(LENGTH, order), lab.seed)
  if not len(start_S):
    raise Error(f"The test text of {top.data.corpus} has no run of {LENGTH} words.")
  log10_SxN = np.stack([log10_T[start_S + k] for k, log10_T in enumerate(scores)], 1)
  seen_S = found["seen_T"][start_S + order - 1]
  row = {"sentences": measures.perplexity_of(scores[-1])}
  for name, read_SxK in (("last_word", log10_SxN[:, -1:]), ("all_words", log10_SxN)):
    row[name] = measures.perplexity_of(read_SxK)
    row[f"{name}_seen"] = measures.perplexity_of(read_SxK[seen_S])
    row[f"{name}_unseen"] = measures.perplexity_of(read_SxK[~seen_S])
  words = lab.trained(top)["info"]["training_words"]
  return row | {"seen_share": seen_S.mean(), "train_words": words}


def cells(data: Data, orders: Sequence[int], **labels: Any) -> Iterator[Cell]:
  """Yields a cell for each order of modified Kneser-Ney and both generalized LMs."""
  for order in orders:
    for model, name in papers.GLM_MODELS.items():
      # Up to bigrams there is one word to drop, and so only Kneser-Ney.
      ladder = [
        Setup(name if k > 2 else "kn5", data, {"order": k}) for k in range(1, order + 1)
      ]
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


def singletons(lab: Lab, data: Data, back: Sequence[int]) -> dict[str, Any]:
  """The percentages of a pattern's occurrences, and of its distinct ones, seen once."""
  files = [sources.File(path) for path in lab.files(data).train]
  settings = lab.settings(Setup("kn5", data)).text
  text = corpus.read_corpus(files, None, Tokenizer.from_config(settings), settings).text
  count_L = builder.count(Pattern(tuple(back)), text).count_L
  once = 100 * np.count_nonzero(count_L == 1)
  return {
    "of_total": once / max(count_L.sum(), 1),
    "of_unique": once / max(len(count_L), 1),
  }
