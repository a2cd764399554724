"""The generalized LM against the paper's recursion, written out over dictionaries."""

import collections
import functools
import itertools

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import snmjax
from snmjax import experiments as ex
from snmjax.errors import Error
from snmjax.experiments import design, sequences
from snmjax.host import arrays
from snmjax.models.backoff import discounting
from snmjax.models.glm import buckets, definition
from snmjax.models.glm.model import Glm, Routing, gather_evidence
from snmjax.text.events import Text
from tests import helpers

LINES = helpers.markov_lines(120, words=8)
UNSEEN = helpers.markov_lines(4, words=8, seed=1)


def train(lines=LINES, heldout=None, config="glm5_paper", **overrides):
  return snmjax.train(lines, heldout, config, overrides)


def lab_of(folder, **texts):
  for name, lines in texts.items():
    (folder / f"{name}.txt").write_text("\n".join(lines))
  lab = ex.Lab(folder / "cache", design.resolve("glm_protocol", {}))
  return lab, ex.Data(str(folder))


def pattern_counts(lines, back, order):
  """Returns {words: {target: count}} for the distances `back`."""
  far, seen = max(back, default=0), collections.defaultdict(set)
  open_places = [k for k in range(1, min(far + 2, order)) if k not in back]
  for event, (context, word) in enumerate(helpers.events_of(lines)):
    if far <= len(context):
      filler = tuple(context[-k] for k in open_places if k <= len(context))
      seen[tuple(context[-k] for k in back), word].add(filler or event)
  counts = collections.defaultdict(collections.Counter)
  for (words, word), fillers in seen.items():
    counts[words][word] = len(fillers)
  return counts


def reference(lines, vocabulary, order, bias, extra=0.0):
  """Returns Eq. 4 and 5 as a function from a context to a distribution.

  `extra` is added to each mean of lower patterns, as in the authors' toolkit.
  """
  tables = {}
  for length in range(order):
    for back in itertools.combinations(range(1, order), length):
      counts = pattern_counts(lines, back, order)
      n = collections.Counter(c for row in counts.values() for c in row.values())
      found = discounting.modified_discounts([n[1], n[2], n[3], n[4]])
      tables[back] = counts, np.array([0, *(found or [0.5, 1, 1.5])])

  @functools.cache
  def distribution(context, back):
    lower_V = np.full(len(vocabulary), 1 / len(vocabulary))
    if back:
      lowers = [distribution(context, tuple(j for j in back if j != k)) for k in back]
      lower_V = np.average(lowers, axis=0, weights=[bias**k for k in back]) + extra
    counts, discount_4 = tables[back]
    if not (row := counts.get(tuple(context[-k] for k in back))):
      return lower_V
    count_V = np.array([row[word] for word in vocabulary])
    taken_V = discount_4[np.minimum(count_V, 3)]
    return (count_V - taken_V + taken_V.sum() * lower_V) / count_V.sum()

  return lambda h: distribution(h, tuple(range(1, min(order, len(h) + 1))))


def assert_matches_reference(lines, tests, order, bias):
  model, total = train(lines, order=order, distance_bias=bias), 0
  want = reference(lines, model.vocabulary, order, bias)
  for context, word in helpers.events_of(tests):
    got_V = model.next_probs(" ".join(context[1:]))
    np.testing.assert_allclose(got_V, want(context), rtol=1e-5)
    index = model.vocabulary.index(word if word in model.vocabulary else "<unk>")
    total += np.log10(want(context)[index])
  assert model.score(tests).sum() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(("order", "bias"), [(1, 1), (3, 1), (5, 1), (5, 4), (7, 1)])
def test_fixed_weights_match_the_equations(order, bias):
  assert_matches_reference(LINES, UNSEEN, order, bias)


@hypothesis.settings(derandomize=True, deadline=None, max_examples=25)
@hypothesis.given(
  strategies.lists(strategies.text("abc", min_size=1, max_size=7), min_size=1),
  strategies.integers(1, 5),
  strategies.floats(0.1, 10),
)
def test_any_text_matches_the_equations(lines, order, bias):
  lines = [" ".join(line) for line in lines]
  assert_matches_reference(lines, ["a b c a b", "c d a"], order, bias)


def test_the_toolkits_extra_term_against_the_recursion(tmp_path):
  lab, data = lab_of(tmp_path, train=LINES, test=UNSEEN)
  ladder = [ex.Setup("glm5_paper", data, {"order": k}) for k in (1, 2, 3)]
  vocabulary, floor = train().vocabulary, 1 / (len(" ".join(LINES).split()) + 1)
  runs = [w[at : at + 3] for w in map(str.split, UNSEEN) for at in range(len(w) - 4)]

  def figures(bias, extra):
    """Returns the perplexity of all words, and the mean mass at the last."""
    log10s, masses = [], []
    for k in range(3):
      want = reference(LINES, vocabulary, k + 1, bias, extra)
      for run in runs:
        score_V = want(("<s>", *run[:k]))
        log10s.append(np.log10(score_V[vocabulary.index(run[k])]))
        masses.append(score_V.sum())
    return 10 ** -np.mean(log10s), np.mean(masses[-len(runs) :])

  (kn, _), (plain, _), (extra, mass) = figures(1e9, 0), figures(1, 0), figures(1, floor)
  row = sequences.toolkit(lab, ladder)
  assert row["gain_without"] == pytest.approx(ex.gain(kn, plain), abs=1e-3)
  assert row["gain_with"] == pytest.approx(ex.gain(kn, extra), abs=1e-3)
  assert row["mass"] == pytest.approx(mass, rel=1e-5) and mass > 1.001


def test_the_extra_term_gives_an_unknown_word_a_floor_at_each_order(tmp_path):
  lab, data = lab_of(tmp_path, train=LINES, test=["x x x x x"])
  ladder = [ex.Setup("glm5_paper", data, {"order": k}) for k in range(1, 6)]
  row = sequences.toolkit(lab, ladder)
  assert row["gain_without"] == pytest.approx(0, abs=1e-6)
  assert row["gain_with"] == pytest.approx(ex.gain(120 ** (1 / 5), 1))


def test_a_bigram_is_modified_kneser_ney():
  glm, kneser_ney = train(order=2), train(config="kn5", order=2)
  np.testing.assert_allclose(glm.score(UNSEEN), kneser_ney.score(UNSEEN), rtol=1e-6)


def test_matched_orders_are_kneser_neys():
  text = helpers.corpus_of(LINES, UNSEEN).heldout
  got, want = (
    train(config=name).scorer.matched_orders(text, range(3, len(text)))
    for name in ("glm5_paper", "kn5")
  )
  np.testing.assert_array_equal(got, want)


def test_any_weights_sum_to_one_and_score_as_jax_trains_them():
  nodes, text = train(order=4).scorer.nodes, helpers.corpus_of(LINES, UNSEEN).heldout
  log_PxBxO = np.random.default_rng(0).normal(size=(8, buckets.COUNT, 5))
  weight_PxBxO = np.exp(log_PxBxO).astype(np.float32)
  parts = weight_PxBxO[..., 0], weight_PxBxO[..., 2:], weight_PxBxO[..., 1]
  scorer = Glm(nodes, Routing(*(arrays.frozen(part.copy()) for part in parts)))
  found = gather_evidence(nodes, text, range(len(text)))
  got_N = jax.jit(definition.log_probs)(log_PxBxO, found, nodes[0].table.links)
  np.testing.assert_allclose(got_N, scorer.log_probs(text), rtol=1e-4)
  for stop, opens in itertools.product(range(1, 9), (True, False)):
    part = Text.from_words(text.word_T[:stop], opens)
    prob_V = scorer.distribution(part)
    assert prob_V.sum() == pytest.approx(1, abs=1e-6)
    assert np.log(prob_V[part.word_T[-1]]) == pytest.approx(scorer.log_probs(part)[-1])


def skipping_lines(count, seed):
  """Returns sentences in which a word depends only on the word two back."""
  rng, lines = np.random.default_rng(seed), []
  for _ in range(count):
    line = list(rng.integers(30, size=2))
    for _ in range(8):
      line.append((7 * line[-2] + rng.integers(3)) % 30)
    lines.append(" ".join(f"w{word}" for word in line))
  return lines


@pytest.mark.parametrize("heldout", [skipping_lines(60, 1), None])
def test_learning_finds_the_word_that_matters(heldout):
  lines, test = skipping_lines(600, 0), skipping_lines(40, 2)
  learned, equal = train(lines, heldout, "glm5", order=3), train(lines, order=3)
  assert learned.evaluate(test).perplexity < 0.9 * equal.evaluate(test).perplexity
  for ours, whole in zip(learned.scorer.nodes, equal.scorer.nodes, strict=True):
    np.testing.assert_array_equal(ours.count_L, whole.count_L)


def test_buckets_tell_links_from_repeats():
  rows = [[1], [2], [1, 1], [1, 1, 1], [50, 50], [10**9] * 5000]
  bucket_R = np.zeros(len(rows), np.uint8)
  buckets.classify(np.cumsum([0, *map(len, rows)]), np.concatenate(rows), bucket_R)
  assert bucket_R.tolist() == [1, 4, 13, 25, 24, buckets.COUNT - 1]


@pytest.mark.parametrize(
  ("key", "value"),
  [
    ("order", 11),
    ("distance_bias", 0),
    ("distance_bias", float("nan")),
    ("fit.steps", -1),
    ("fit.l2", -1),
    ("fit.learning_rate", 0),
    ("fit.batch_size", 0),
    ("fit.max_events", 0),
  ],
)
def test_impossible_settings_are_refused_before_reading(key, value):
  with pytest.raises(Error, match=f"config.{key} is"):
    train([], config="glm5", **{key: value})
