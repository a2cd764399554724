"""Perplexity. Every family's figure is counted by this one function."""

import dataclasses

from snmjax.errors import Error
from snmjax.models.base import Scorer
from snmjax.tasks import scoring
from snmjax.text.reader import Reader
from snmjax.text.sources import Source


@dataclasses.dataclass(frozen=True)
class Evaluation:
  """How well a model predicts a text.

  Attributes:
    perplexity: 10 ** (-log10_prob / events).
    perplexity_excluding_oov: The same without the OOV events.
    log10_prob: Of the whole text.
    events: Words, plus one </s> a sentence.
    oov: Words outside the vocabulary, which are scored as <unk>.
    sentences: Lines that are not blank, or all under text.blank_lines=sentence.
  """

  perplexity: float
  perplexity_excluding_oov: float
  log10_prob: float
  events: int
  oov: int
  sentences: int


def evaluate(reader: Reader, scorer: Scorer, source: Source) -> Evaluation:
  """Reads a text in order, and returns its perplexity."""
  log10_prob = log10_oov = 0.0
  events = oov = sentences = 0
  for passage, log10_N in scoring.score_passages(reader, scorer, source):
    oov_log10_N = log10_N[passage.oov_N]
    log10_prob += float(log10_N.sum())
    log10_oov += float(oov_log10_N.sum())
    events += len(log10_N)
    oov += len(oov_log10_N)
    sentences += len(passage.end_S)
  if not events:
    raise Error(f"{source.name} is empty: it has no words. Give one sentence a line.")
  return Evaluation(
    perplexity=10 ** (-log10_prob / events),
    perplexity_excluding_oov=10 ** ((log10_oov - log10_prob) / (events - oov)),
    log10_prob=log10_prob,
    events=events,
    oov=oov,
    sentences=sentences,
  )
