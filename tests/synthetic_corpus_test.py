"""The batched sampler draws from the model's own distribution."""

import collections

import numpy as np
import pytest

from experiments import synthetic_corpus
from tests import helpers


def sampled(words, seed=0):
  blocks = synthetic_corpus.blocks(helpers.trained("kn5"), words, seed)
  return b"".join(blocks).decode().splitlines()


def test_words_follow_each_context_as_the_model_says():
  model, followers = helpers.trained("kn5"), collections.defaultdict(list)
  for context, word in helpers.events_of(sampled(200_000)):
    followers[context[1:]].append(word)
  for length in range(1, 6):
    contexts = (context for context in followers if len(context) == length)
    context = max(contexts, key=lambda context: len(followers[context]))
    seen, draws = collections.Counter(followers[context]), len(followers[context])
    want_V = draws * model.next_probs(" ".join(context))
    got_V = np.array([seen[word] for word in model.vocabulary])
    assert draws > 20
    assert np.all(np.abs(got_V - want_V) < 4 * np.sqrt(want_V) + 2)


@pytest.mark.parametrize("words", [1, 1000])
def test_it_stops_at_the_sentence_that_reaches_the_length(words, monkeypatch):
  monkeypatch.setattr(synthetic_corpus, "_SENTENCES_AT_ONCE", 30)
  lengths = [len(line.split()) for line in sampled(words)]
  assert sum(lengths[:-1]) < words <= sum(lengths)
  assert all(lengths)
  assert sampled(words) == sampled(words) != sampled(words, seed=1)
