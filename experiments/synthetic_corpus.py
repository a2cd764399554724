"""Samples a large corpus from an interpolated n-gram model, such as kn5.

python -m experiments.synthetic_corpus --model=kn5.snm --words=200000000 --out=big.txt

`snmjax sample` works out the whole distribution at every word. An interpolated model is
a mixture, so it is enough to choose an order and then a link of one row.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from absl import app, flags

import snmjax
from snmjax import progress
from snmjax.features import fingerprints
from snmjax.files import atomic
from snmjax.host import arrays, parallel
from snmjax.host.native import kernel
from snmjax.models.backoff.interpolated import Interpolated
from snmjax.runtime.run import IN_MEMORY
from snmjax.text.events import BOUNDARY

_SENTENCES_AT_ONCE = 1 << 16
_SPACE, _NEWLINE = b" \n"


class Sampler:
  """Draws the next word of many sentences at once."""

  def __init__(self, scorer: Interpolated) -> None:
    self.levels = cast(Interpolated, scorer.unpacked(IN_MEMORY)).levels
    self._reached = [_running_sums(x.table.start_R, x.share_L) for x in self.levels]

  def next_words(self, context_NxK: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws a word after each context, which is no longer than the model reads."""
    size, longest = self.levels[0].table.links, context_NxK.shape[1]
    word_N = np.empty(len(context_NxK), np.int32)
    waiting_M = np.arange(len(word_N))
    for words in range(longest, -1, -1):
      table = self.levels[words].table
      key_M = fingerprints.context_keys(context_NxK[waiting_M, longest - words :])
      row_M, point_M = table.find_rows(key_M), rng.random(len(key_M))
      link_M = _links_at(table.start_R, self._reached[words], row_M, point_M)
      word_N[waiting_M] = arrays.gather(table.word_L, link_M)
      waiting_M = waiting_M[link_M < 0]
    word_N[waiting_M] = rng.integers(size, size=len(waiting_M))
    return word_N

  def sentences(self, count: int, rng: np.random.Generator) -> np.ndarray:
    """Returns the events of `count` sentences, each of which ends in BOUNDARY."""
    steps, length_S = [], np.zeros(count, np.int64)
    open_N, context_NxK = np.arange(count), np.full((count, 1), BOUNDARY, np.int32)
    while len(open_N):
      if context_NxK.shape[1] == len(self.levels):  # The oldest word is out of reach.
        context_NxK = context_NxK[:, 1:]
      word_N = self.next_words(context_NxK, rng)
      steps.append((open_N, word_N))
      length_S[open_N] = len(steps)
      goes_on_N = word_N != BOUNDARY
      open_N = open_N[goes_on_N]
      context_NxK = np.column_stack([context_NxK, word_N]).compress(goes_on_N, axis=0)
    start_S = arrays.offsets(length_S)
    word_T = np.empty(start_S[-1], np.int32)
    for place, (sentence_N, word_N) in enumerate(steps):
      word_T[start_S[sentence_N] + place] = word_N
    return word_T


@kernel
def _running_sums(start_R: np.ndarray, share_L: np.ndarray) -> np.ndarray:
  """Returns the cumulative share of each link within its row."""
  reached_L = np.empty(len(share_L), np.float32)
  for row in range(len(start_R) - 1):
    total = 0.0
    for link in range(start_R[row], start_R[row + 1]):
      total += share_L[link]
      reached_L[link] = total
  return reached_L


@kernel
def _links_at(
  start_R: np.ndarray, reached_L: np.ndarray, row_N: np.ndarray, point_N: np.ndarray
) -> np.ndarray:
  """Returns the link whose share holds each point, or -1 for the row's leftover."""
  link_N = np.full(len(row_N), -1, np.int64)
  for i, row in enumerate(row_N):
    if row >= 0:
      start, stop = np.int64(start_R[row]), np.int64(start_R[row + 1])
      if point_N[i] < reached_L[stop - 1]:
        link_N[i] = start + np.searchsorted(reached_L[start:stop], point_N[i], "right")
  return link_N


@kernel
def _spelled(
  word_T: np.ndarray, letter_B: np.ndarray, start_V: np.ndarray
) -> np.ndarray:
  """Writes one sentence a line. An empty one is left out: it would end a document."""
  size = 0
  for word in word_T:
    size += start_V[word + 1] - start_V[word] + 1
  byte_B, at = np.empty(size, np.uint8), 0
  for word in word_T:
    if word != BOUNDARY:
      for letter in range(start_V[word], start_V[word + 1]):
        byte_B[at] = letter_B[letter]
        at += 1
      byte_B[at] = _SPACE
      at += 1
    elif at:
      byte_B[at - 1] = _NEWLINE
  return byte_B[:at]


def blocks(model: snmjax.Model, words: int, seed: int) -> Iterator[np.ndarray]:
  """Yields UTF-8 text, up to the end of the sentence that brings it to `words`."""
  if not isinstance(model.scorer, Interpolated):
    raise snmjax.Error("The model is not an interpolated n-gram. Train one with kn5.")
  sampler, spellings = Sampler(model.scorer), [w.encode() for w in model.vocabulary]
  letter_B = np.frombuffer(b"".join(spellings), np.uint8)
  start_V = arrays.offsets(np.array(list(map(len, spellings))))
  count = min(words, _SENTENCES_AT_ONCE)

  def draw(batch: int) -> np.ndarray:
    return sampler.sentences(count, np.random.default_rng([seed, batch]))

  for word_T in parallel.imap(draw, itertools.count()):
    end_S = np.flatnonzero(word_T == BOUNDARY)
    words_S = end_S - np.arange(len(end_S))
    last = min(int(np.searchsorted(words_S, words)), len(end_S) - 1)
    yield _spelled(word_T[: end_S[last] + 1], letter_B, start_V)
    if (words := words - int(words_S[last])) <= 0:
      return


def main(_: Sequence[str]) -> None:
  values = flags.FLAGS
  try:
    with atomic.replacing(values.out) as file:
      sampled = blocks(snmjax.load(values.model), values.words, values.seed)
      for byte_B in progress.track(sampled, "Sampling", "B", size=len):
        file.write(byte_B.data)
  except snmjax.Error as error:
    raise SystemExit(str(error)) from None


if __name__ == "__main__":
  flags.DEFINE_string("model", None, "An interpolated n-gram model.", required=True)
  flags.DEFINE_string("out", None, "The text file to write.", required=True)
  flags.DEFINE_integer("words", 200_000_000, "How many words at least.", lower_bound=1)
  flags.DEFINE_integer("seed", 0, "The same seed gives the same text.", lower_bound=0)
  app.run(main)
