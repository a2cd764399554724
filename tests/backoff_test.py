"""Each back-off variant against its equations, written out with dicts."""

import collections
import functools

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import snmjax
from snmjax import testing
from snmjax.models.backoff import counting, discounting, smoothing, tuning
from snmjax.runtime.run import IN_MEMORY
from tests import helpers

LINES = helpers.markov_lines(1500, words=150)
CONTEXTS = [context for context, _ in helpers.events_of([*helpers.TEST[:5], "w0 w0"])]


class Dense:
  """Counts by context, as vectors over the vocabulary."""

  def __init__(self, vocabulary, order, continuation=False):
    self.size, self.order = len(vocabulary), order
    zeros = functools.partial(np.zeros, self.size)
    self.raw = collections.defaultdict(zeros)
    for context, word in helpers.events_of(LINES):
      for words in range(min(order, len(context) + 1)):
        self.raw[context[len(context) - words :]][vocabulary.index(word)] += 1
    self.counts = {h: count_V.copy() for h, count_V in self.raw.items()}
    if continuation:
      lefts = collections.defaultdict(zeros)
      for h in filter(None, self.raw):
        lefts[h[1:]] += self.raw[h] > 0
      self.counts |= lefts

  def n(self, words, count):
    return sum((c == count).sum() for h, c in self.counts.items() if len(h) == words)

  def smoothed(self, h, taken, interpolate, cutoffs):
    shorter_V = 1 / self.size
    if h:
      shorter_V = self.smoothed(h[1:], taken, interpolate, cutoffs)
    if h not in self.counts:
      return shorter_V
    count_V, seen_V = self.counts[h], self.raw[h] > cutoffs[len(h)]
    taken_V = taken(len(h), count_V)
    share_V = seen_V * (count_V - taken_V) / (count_V.sum() + (not taken_V.any()))
    if interpolate or not h:
      return share_V + (1 - share_V.sum()) * shorter_V
    weight = (1 - share_V.sum()) / shorter_V[~seen_V].sum()
    return np.where(seen_V, share_V, weight * shorter_V)

  def stupid(self, h, cutoffs):
    if not h:
      return np.maximum(self.raw[h], 1) / np.maximum(self.raw[h], 1).sum()
    count_V = self.raw[h]
    share_V = count_V / max(count_V.sum(), 1)
    return np.where(
      count_V > cutoffs[len(h)], share_V, 0.4 * self.stupid(h[1:], cutoffs)
    )


def train(config="kn5", lines=LINES, heldout=None, **settings):
  settings = {key.replace("__", "."): value for key, value in settings.items()}
  return snmjax.train(lines, heldout, config, {"order": 3} | settings)


def assert_matches(model, distribution):
  for context in CONTEXTS:
    got_V = model.next_probs(" ".join(context[1:]))
    np.testing.assert_allclose(got_V, distribution(context[-2:]), rtol=2e-4)


@pytest.mark.parametrize("method", ["kneser_ney", "absolute"])
@pytest.mark.parametrize("interpolate", [True, False])
@pytest.mark.parametrize(
  ("modified", "fixed", "cutoffs"),
  [
    (True, (), (0, 0, 0)),
    (False, (), (0, 1, 2)),
    (True, (0.6, 1.1, 1.7), (0, 0, 1)),
    (False, (0.75,), (0, 0, 0)),
  ],
)
def test_absolute_discounts(method, interpolate, modified, fixed, cutoffs):
  model = train(
    smoothing=method,
    cutoffs=cutoffs,
    discount__interpolate=interpolate,
    discount__modified=modified,
    discount__fixed=fixed,
  )
  dense = Dense(model.vocabulary, 3, continuation=method == "kneser_ney")

  @functools.cache
  def discounts(words):
    n1, n2, n3, n4 = (dense.n(words, count) for count in (1, 2, 3, 4))
    y = n1 / max(n1 + 2 * n2, 1)
    if fixed or not modified:
      return np.resize(fixed or (y if n1 and n2 else 0.5), 3)
    if not (n1 and n2 and n3):
      return [0.5, 1, 1.5]
    found = [1 - 2 * y * n2 / n1, 2 - 3 * y * n3 / n2, 3 - 4 * y * n4 / n3]
    return found if min(found) > 0 else [0.5, 1, 1.5]

  def taken(words, count_V):
    return np.append(0, discounts(words))[np.minimum(count_V, 3).astype(int)]

  assert_matches(model, lambda h: dense.smoothed(h, taken, interpolate, cutoffs))


def test_good_turing_discounts():
  # With k = 2, A = 3 * 10 / 100, and d_r = (r* / r - A) / (1 - A) for r* = 0.6 and 1.
  want = [1 - (0.6 - 0.3) / 0.7, 2 * (1 - (0.5 - 0.3) / 0.7), 0]
  assert discounting.good_turing_discounts([100, 30, 10]) == pytest.approx(want)
  assert discounting.good_turing_discounts([100, 30, 10, 20]) == pytest.approx(want)
  assert discounting.good_turing_discounts([10, 30, 10]) is None


@pytest.mark.parametrize("cutoffs", [(0, 0, 0), (0, 0, 1)])
def test_katz(cutoffs):
  model = train("katz5", cutoffs=cutoffs, katz__max_count=2)
  dense = Dense(model.vocabulary, 3)

  @functools.cache
  def discounts(words):
    n = [dense.n(words, count) for count in (1, 2, 3)]
    return discounting.good_turing_discounts(n) or [0.5] * 3

  def taken(words, count_V):
    return np.append(0, discounts(words))[np.minimum(count_V, 3).astype(int)]

  assert discounts(1)[-1] == discounts(2)[-1] == 0
  assert_matches(model, lambda h: dense.smoothed(h, taken, False, cutoffs))


@pytest.mark.parametrize("cutoffs", [(0, 0, 0), (0, 1, 1)])
def test_stupid_backoff(cutoffs):
  model = train("stupid5", cutoffs=cutoffs)
  scores = functools.partial(Dense(model.vocabulary, 3).stupid, cutoffs=cutoffs)
  assert_matches(model, lambda h: scores(h) / scores(h).sum())

  raw = train("stupid5", cutoffs=cutoffs, stupid__normalize=False)
  assert_matches(raw, scores)
  events = helpers.events_of(helpers.TEST[:1])
  want = sum(np.log10(scores(h[-2:])[raw.vocabulary.index(w)]) for h, w in events)
  assert raw.score(helpers.TEST[:1])[0] == pytest.approx(want, abs=1e-4)
  with pytest.raises(snmjax.Error, match="raw scores"):
    raw.evaluate(helpers.TEST)


@pytest.mark.parametrize("interpolate", [True, False])
def test_tuning_minimises_the_models_own_cross_entropy(interpolate):
  settings = {"cutoffs": (0, 0, 1), "discount__interpolate": interpolate}
  plain = train(**settings)
  tuned = train(heldout=helpers.VALID, discount__tune=True, **settings)
  perplexity = tuned.evaluate(helpers.VALID).perplexity
  assert perplexity < plain.evaluate(helpers.VALID).perplexity

  corpus, size = helpers.corpus_of(LINES, helpers.VALID), len(tuned.vocabulary)
  orders = list(counting.count(IN_MEMORY, corpus.text, size, 3, True, (0, 0, 1)))[::-1]
  discount_Ox3 = np.array([level.discounts for level in tuned.scorer.levels])
  evidence = tuning.gather(IN_MEMORY, orders, corpus.heldout)
  loss = tuning.cross_entropy(discount_Ox3, evidence, size, interpolate)
  assert np.exp(loss) == pytest.approx(perplexity, rel=1e-4)


@pytest.mark.parametrize("lines", [helpers.TRAIN, ["the"]])
def test_tuning_needs_no_heldout_text(lines):
  model = train(lines=lines, discount__tune=True, discount__modified=False)
  assert all(len(set(level.discounts)) == 1 for level in model.scorer.levels)
  assert (
    model.scorer.ngram_tables[2].links
    == train(lines=lines).scorer.ngram_tables[2].links
  )
  testing.assert_sound(model, helpers.TEST[:1])


def test_a_class_model_is_kneser_ney_on_classes_times_emissions():
  model = train("class3", classes=12)
  class_of = dict(zip(model.vocabulary, model.scorer.class_V, strict=True))
  names = {word: f"c{number}" for word, number in class_of.items()} | {"</s>": "</s>"}
  outer = train(lines=[" ".join(map(names.get, line.split())) for line in LINES])
  counts = collections.Counter(word for _, word in helpers.events_of(LINES))
  count_V = np.array([max(counts[word], 1) for word in model.vocabulary])
  total_V = np.bincount(model.scorer.class_V, count_V)[model.scorer.class_V]
  index_V = [outer.vocabulary.index(names[word]) for word in model.vocabulary]
  for line in LINES[:5]:
    prob_C = outer.next_probs(" ".join(map(names.get, line.split())))
    # The outer model has a class of its own for <unk>, which takes a little.
    want_V = prob_C[index_V] * count_V / total_V
    np.testing.assert_allclose(model.next_probs(line), want_V, rtol=0.02)


def test_a_class_model_scores_a_span_as_part_of_the_whole():
  scorer = helpers.trained("class3").scorer
  text = helpers.corpus_of(helpers.TRAIN).text
  parts = [scorer.score_batch(text, range(at, at + 3)) for at in range(0, 60, 3)]
  np.testing.assert_allclose(np.concatenate(parts), scorer.log_probs(text)[:60])


@hypothesis.settings(derandomize=True, deadline=None, max_examples=80)
@hypothesis.given(
  st.lists(
    st.lists(st.sampled_from(["a", "b", "<unk>"]), min_size=1).map(" ".join), min_size=1
  ),
  st.sampled_from(smoothing.METHODS),
  st.booleans(),
  st.sampled_from([(), (0, 0, 1), (0, 9)]),
  st.integers(1, 4),
)
def test_every_variant_is_sound(lines, method, interpolate, cutoffs, order):
  model = train(
    lines=iter(lines),
    smoothing=method,
    discount__interpolate=interpolate,
    cutoffs=cutoffs,
    order=order,
  )
  testing.assert_sound(model, [lines[0], "a b b a"])


@pytest.mark.parametrize(
  ("config", "key", "value"),
  [
    ("kn5", "smoothing", "laplace"),
    ("kn5", "cutoffs", "1,1"),
    ("kn5", "cutoffs", "0,2,1"),
    ("kn5", "cutoffs", "0,0.5"),
    ("kn5", "cutoffs", "0,'a'"),
    ("kn5", "discount.fixed", "-0.5"),
    ("kn5", "discount.fixed", "0.5,1"),
    ("kn5", "discount.fixed", "0.5,2,2"),
    ("katz5", "discount.tune", True),
    ("katz5", "katz.max_count", 1),
    ("stupid5", "stupid.alpha", 0),
    ("class3", "classes", 1),
  ],
)
def test_impossible_settings_are_refused_by_key(config, key, value):
  with pytest.raises(snmjax.Error, match=f"config.{key} is"):
    snmjax.train(["a b"], config=config, overrides={key: value})
