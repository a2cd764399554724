"""Seeded texts and small conveniences that the tests share."""

import functools

import numpy as np

import snmjax
from snmjax.text import corpus, sources
from snmjax.text.tokenizer import Tokenizer


def markov_lines(count, words=40, seed=0):
  """Returns sentences from one fixed second-order source with Zipfian words."""
  source = np.random.default_rng(words)
  weight = source.dirichlet(np.full(words, 0.2), words) / np.arange(1, words + 1)
  rng, lines = np.random.default_rng(seed), []
  for _ in range(count):
    line = [0, 0]
    for _ in range(rng.integers(1, 14)):
      prob = weight[line[-1]] + 0.5 * weight[(line[-2] + 1) % words]
      line.append(rng.choice(words, p=prob / prob.sum()))
    lines.append(" ".join(f"w{word}" for word in line[2:]))
  return lines


TRAIN = markov_lines(400)
VALID = markov_lines(80, seed=1)
TEST = markov_lines(40, seed=2)


@functools.cache
def trained(name):
  """Returns a named config's model of TRAIN, with VALID held out."""
  return snmjax.train(TRAIN, heldout=VALID, config=name)


def corpus_of(lines, heldout=None):
  settings = snmjax.get_config("kn5").text
  held = None if heldout is None else sources.Lines(heldout)
  return corpus.read_corpus([sources.Lines(lines)], held, Tokenizer(), settings)


def events_of(lines):
  """Yields (context, word) for every event; a context is a tuple from <s>."""
  for line in lines:
    words = ["<s>", *line.split(), "</s>"]
    for at in range(1, len(words)):
      yield tuple(words[:at]), words[at]
