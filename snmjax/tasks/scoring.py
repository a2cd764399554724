"""Scores a stream of text, on every core and in constant memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snmjax import parallel
from snmjax.models.base import Scorer
from snmjax.text import reader as reading
from snmjax.text.reader import Passage, Reader
from snmjax.text.sources import Source
from snmjax.text.streams import Block


class Scored(NamedTuple):
  """A passage, and the log10 probability of each of its N events."""

  passage: Passage
  log10_N: np.ndarray

  def by_sentence(self) -> np.ndarray:
    start_S = np.append(0, self.passage.end_S)[:-1]
    return np.add.reduceat(self.log10_N, start_S) if len(start_S) else np.zeros(0)


def score_passages(
  reader: Reader,
  scorer: Scorer,
  source: Source,
  every_line: bool = False,
  in_order: bool = True,
) -> Iterator[Scored]:
  """Yields a source's passages with their scores.

  Args:
    reader: The model's way from text to ids.
    scorer: The model's distribution.
    source: The text.
    every_line: Scores blank lines too, as empty sentences.
    in_order: Lets a sentence see those before it in its document.
  """

  def read(block: Block) -> Passage:
    return reader.passage(block, every_line, independent=not in_order)

  def score(passage: Passage) -> Scored:
    return Scored(passage, scorer.log_probs(passage.text, passage.span) / np.log(10))

  blocks = reading.tracked_blocks(source, "Scoring")
  if not (in_order and scorer.history):
    return parallel.imap(lambda block: score(read(block)), blocks)
  passages = reading.with_history(parallel.imap(read, blocks), scorer.history)
  return parallel.imap(score, passages)
