"""The recurrent baseline: its mathematics, its sums, and what it may not see."""

import functools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import snmjax
from snmjax.experiments.rnn import direct, fit, layout
from snmjax.models.recurrent import lstm, schedule, unrolling
from snmjax.text.events import Text
from tests import helpers

SMALL = {
  "embedding": 8,
  "hidden": 12,
  "clusters": 6,
  "places": 4,
  "direct.size": 20_000,
  "fit.lanes": 4,
  "fit.steps": 8,
  "fit.learning_rate": 0.02,
}
KINDS = {
  "rnn": {"order": 1},
  "rnnme": {},
  "across": {"across_sentences": True},
  "direct_only": {"fit.learning_rate": 0},
}
seeded = hypothesis.settings(derandomize=True, deadline=None, max_examples=25)
sentences = st.lists(st.sampled_from(["w0", "w1", "w5", "w9", "new"]), max_size=9)


@functools.cache
def trained(kind):
  return list(fit.epochs(helpers.TRAIN, SMALL | KINDS[kind]))


def plain_unroll(weight, inputs, keeps, state):
  memory, hidden, found = *state, []
  for now, keep in zip(inputs, keeps[..., None], strict=True):
    forget, output, candidate = jnp.split(now + (hidden * keep) @ weight, 3, axis=1)
    forget = jax.nn.sigmoid(2 * forget)
    memory = forget * memory * keep + (1 - forget) * jnp.tanh(candidate)
    hidden = jax.nn.sigmoid(2 * output) * jnp.tanh(memory)
    found.append(hidden)
  return (memory, hidden), jnp.stack(found)


def test_cell_and_its_gradient_match_the_equations():
  rng = np.random.default_rng(0)
  weight, inputs = rng.normal(size=(3, 9)), rng.normal(size=(4, 2, 9))
  keeps = np.array([[1, 0], [1, 1], [0, 1], [1, 1]], bool)
  state, pull = lstm.Memory(*rng.normal(size=(2, 2, 3))), rng.normal(size=(4, 2, 3))

  def measured(unroll):
    def value(weight, inputs):
      (memory, _), hidden = unroll(weight, inputs, keeps, state)
      return jnp.sum(hidden * pull) + memory.sum()

    return jax.tree.leaves(jax.jit(jax.value_and_grad(value, (0, 1)))(weight, inputs))

  for got, want in zip(measured(unrolling.unroll), measured(plain_unroll), strict=True):
    np.testing.assert_allclose(got, want, atol=1e-5)


def test_direct_update_is_the_gradient_of_its_reading():
  rng = np.random.default_rng(0)
  keys, change = rng.integers(2**32, size=(9, 2), dtype=np.uint32), rng.random((9, 5))
  table = jnp.asarray(rng.random(12))  # So small that the windows overlap.
  want = jax.grad(lambda table: jnp.sum(direct.read(table, keys, 5) * change))(table)
  np.testing.assert_allclose(direct.add(table, keys, change), table + want, rtol=1e-5)


@seeded
@hypothesis.given(st.lists(st.integers(0, 4), min_size=1), st.integers(1, 5))
def test_every_word_has_a_place_of_its_own(clusters, places):
  found = layout.arrange(np.array(clusters), np.arange(len(clusters)) % 3, places)
  assert np.isfinite(found.prior_CxM[found.class_V, found.place_V]).all()
  assert np.isfinite(found.prior_CxM).sum() == len(clusters)
  assert found.cluster_C[found.class_V].tolist() == clusters


@pytest.mark.parametrize("kind", ["rnn", "rnnme"])
@seeded
@hypothesis.given(sentences)
def test_distribution_sums_to_one_and_agrees_with_scores(kind, words):
  model = trained(kind)[-1]
  probs = model.next_probs(" ".join(words))
  assert probs.min() > 0 and probs.sum() == pytest.approx(1, abs=1e-5)
  score = model.score_tokens([" ".join([*words, "w2"])])[-2]
  assert 10**score == pytest.approx(probs[model.vocabulary.index("w2")], rel=1e-4)


@pytest.mark.parametrize("kind", ["rnn", "rnnme", "across"])
@pytest.mark.parametrize("event", [0, 7, 1023, 1024])  # A second lane starts at 1,024.
def test_scores_see_neither_the_target_nor_the_future(kind, event):
  model = trained(kind)[-1]
  words = helpers.corpus_of(helpers.TRAIN).text.word_T[:1100]
  rng = np.random.default_rng(0)
  want, total = model.scorer.log_probs(Text.from_words(words)), 0
  for target in range(len(model.vocabulary)):
    future = rng.permutation(words[event + 1 :])
    got = model.scorer.log_probs(Text.from_words([*words[:event], target, *future]))
    np.testing.assert_allclose(got[:event], want[:event], atol=1e-6)
    total += np.exp(got[event])
  assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("kind", ["rnnme", "across"])
def test_state_crosses_sentences_only_if_asked_and_documents_never(kind):
  model, lines = trained(kind)[-1], helpers.TRAIN[:200]
  alone = np.concatenate([model.score_tokens([line]) for line in lines])
  apart = model.score_tokens([part for line in lines for part in (line, "")])
  np.testing.assert_allclose(apart, alone, atol=1e-5)
  assert np.allclose(model.score_tokens(lines), alone, atol=1e-5) == (kind == "rnnme")


def test_an_epoch_has_every_sentence_whole_and_the_rate_falls_to_zero():
  text = helpers.corpus_of(helpers.TRAIN).text
  edges = np.append(0, np.flatnonzero(text.word_T == 0) + 1)
  shape = schedule.Shape.covering(len(text), lanes=3, batches=4, steps=5)
  calls = schedule.calls(edges, shape, epoch=1, epochs=2, seed=0)
  events, opens, pace, _ = map(np.concatenate, zip(*calls, strict=True))
  events, opens = (x.transpose(2, 0, 1).ravel() for x in (events, opens))
  once = events[: len(text)].tolist()
  assert sorted(once) == list(range(len(text))) != once
  assert (opens == np.isin(events, edges)).all()
  assert (np.diff(events)[~opens[1:]] == 1).all()
  np.testing.assert_allclose(pace, (np.arange(len(pace), 0, -1) - 0.5) / len(pace) / 2)


@pytest.mark.parametrize("kind", KINDS)
def test_learns_more_than_word_frequencies(kind):
  unigram = snmjax.train(helpers.TRAIN, config="kn5", overrides={"order": 1})
  first, _, last = (model.evaluate(helpers.VALID).perplexity for model in trained(kind))
  assert last < first and last < 0.9 * unigram.evaluate(helpers.VALID).perplexity


def test_seed_fixes_the_model():
  want = trained("rnnme")[-1].score(helpers.TEST)
  *_, again = fit.epochs(helpers.TRAIN, SMALL)
  np.testing.assert_array_equal(again.score(helpers.TEST), want)


def test_one_word_is_enough():
  *_, model = fit.epochs(["word"], SMALL | {"direct.size": 1})
  probs = model.next_probs("other")
  assert probs.min() > 0 and probs.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
  ("key", "value"),
  [("hidden", 0), ("order", 0), ("fit.dropout", 1), ("direct.size", 2**31)],
)
def test_refuses_impossible_settings(key, value):
  with pytest.raises(snmjax.Error, match=key):
    next(fit.epochs("no-such-file.txt", {key: value}))


def test_reports_divergence():
  with pytest.raises(snmjax.Error, match="diverged"):
    next(fit.epochs(helpers.TRAIN, SMALL | {"fit.learning_rate": 1e30}))
