"""Seeded texts and small conveniences that the tests share."""

import snmjax
from snmjax.models import family
from snmjax.runtime.run import IN_MEMORY
from snmjax.testing import TEST, TRAIN, VALID, markov_lines, trained  # noqa: F401
from snmjax.text import corpus, sources
from snmjax.text.tokenizer import Tokenizer


def corpus_of(lines, heldout=None):
  settings = snmjax.get_config("kn5").text
  held = None if heldout is None else sources.Lines(heldout)
  return corpus.read_corpus(
    IN_MEMORY, [sources.Lines(lines)], held, Tokenizer(), settings
  )


def exact_backoff(scorer):
  return family.of(scorer).backoff_form(IN_MEMORY, scorer)


def events_of(lines):
  """Yields (context, word) for every event; a context is a tuple from <s>."""
  for line in lines:
    words = ["<s>", *line.split(), "</s>"]
    for at in range(1, len(words)):
      yield tuple(words[:at]), words[at]
