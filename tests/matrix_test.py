"""Every named config, through every promise that all families share."""

import pickle

import numpy as np
import pytest

import snmjax
from snmjax import config
from tests import helpers

pytestmark = pytest.mark.parametrize("name", config.names())

# Seen text, unseen text, an unknown word, a repeated word and an empty sentence.
SENTENCES = [helpers.TRAIN[0], helpers.TEST[0], "w1 unheard w0 w0 w0 w0 w0", ""]
TINY_CORPORA = {
  "one line": ["the cat sat on the mat"],
  "one word": ["the"],
  "one line repeated": ["the cat sat on the mat"] * 50,
}


def assert_sound(model, sentences):
  """Each prefix gives a positive distribution, and `score` is their product."""
  index = {word: number for number, word in enumerate(model.vocabulary)}
  for sentence, score in zip(sentences, model.score(sentences), strict=True):
    log10_prob = 0.0
    for context, word in helpers.events_of([sentence]):
      prob_V = model.next_probs(" ".join(context[1:]))
      assert prob_V.shape == (len(index),)
      assert prob_V.min() > 0, context
      assert prob_V.sum() == pytest.approx(1, abs=1e-4), context
      log10_prob += np.log10(prob_V[index.get(word, index["<unk>"])])
    assert score == pytest.approx(log10_prob, abs=1e-3), sentence


def assert_same(model, other):
  assert model.vocabulary == other.vocabulary
  np.testing.assert_array_equal(model.score(helpers.TEST), other.score(helpers.TEST))
  np.testing.assert_array_equal(model.next_probs("w1 w0"), other.next_probs("w1 w0"))
  assert model.evaluate(helpers.TEST) == other.evaluate(helpers.TEST)


def test_sums_to_one_and_score_agrees_with_next_probs(name):
  assert_sound(helpers.trained(name), SENTENCES)


def test_a_line_scores_the_same_whatever_surrounds_it(name):
  model, lines = helpers.trained(name), helpers.TEST[:4]
  alone = [model.score([line])[0] for line in lines]
  np.testing.assert_allclose(model.score(lines), alone, atol=1e-4)


def test_beats_the_uniform_distribution(name):
  model = helpers.trained(name)
  assert model.evaluate(helpers.TEST).perplexity < 0.6 * len(model.vocabulary)


def test_survives_save_and_load(name, tmp_path):
  model = helpers.trained(name)
  model.save(tmp_path / "model.snm")
  loaded = snmjax.load(tmp_path / "model.snm")
  assert_same(model, loaded)
  assert loaded.info()["parameters"] == model.info()["parameters"] > 0


def test_survives_pickling(name):
  model = helpers.trained(name)
  model.score(SENTENCES)  # Fills any caches.
  assert_same(model, pickle.loads(pickle.dumps(model)))


def test_a_seed_fixes_it(name):
  again = snmjax.train(helpers.TRAIN, heldout=helpers.VALID, config=name)
  assert_same(helpers.trained(name), again)


def test_needs_no_heldout_text(name):
  model = snmjax.train(helpers.TRAIN, config=name)
  assert_sound(model, SENTENCES[1:3])
  assert model.evaluate(helpers.TEST).perplexity < 0.6 * len(model.vocabulary)


@pytest.mark.parametrize("corpus", TINY_CORPORA)
def test_a_tiny_corpus_gives_a_sound_model(name, corpus):
  model = snmjax.train(TINY_CORPORA[corpus], config=name)
  assert_sound(model, ["the cat sat", "mat unheard the"])
  assert np.isfinite(model.evaluate(["the mat sat", "unheard"]).perplexity)
