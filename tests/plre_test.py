"""PLRE against the paper's equations, written out over dictionaries."""

import collections
import dataclasses
import functools

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies

import snmjax
from snmjax import experiments as ex
from snmjax.counts import spelling
from snmjax.errors import Error
from snmjax.experiments import design, ensembles
from snmjax.models.plre import low_rank, nmf
from snmjax.runtime.run import IN_MEMORY
from snmjax.text.events import Text
from tests import helpers

# With <unk> seen, the uniform distribution gives back just what unigrams lose.
LINES = [*helpers.markov_lines(150, words=12), "w1 <unk> w2"]
UNSEEN = helpers.markov_lines(6, words=12, seed=1)
RICH = {"powers": ((0.7, 0.3),), "ranks": ((4, 2), 3), "nmf.cells_per_rank": 10}


def train(lines=LINES, heldout=None, **overrides):
  return snmjax.train(lines, heldout, "plre3", overrides)


@functools.cache
def rich():
  return train(**RICH)


def window(context, order):
  return (("<s>",) * order + context)[len(context) + 1 :]


def padded_counts(lines, order):
  """Returns {context: {word: count}}: raw at the top, and continuation counts below."""
  counts = collections.defaultdict(collections.Counter)
  for context, word in helpers.events_of(lines):
    counts[window(context, order)][word] += 1
  for length in range(order - 1, 0, -1):
    for context in [context for context in counts if len(context) == length]:
      counts[context[1:]].update(counts[context].keys())
  return dict(counts)


def good_turing(counts, length):
  n = collections.Counter(
    c for h, row in counts.items() if len(h) == length for c in row.values()
  )
  return n[1] / (n[1] + 2 * n[2]) if n[1] and n[2] else 0.5


def reference(counts, vocabulary, context, powers=(), approximate=None):
  """Eq. 12 with Algorithms 1 and 2. With no powers, it is Kneser-Ney's Eq. 2."""

  def vector(h):
    return np.array([counts[h][word] for word in vocabulary], float)

  def powered(count, power):
    return count**power * (count > 0)

  prob_V = np.full(len(vocabulary), 1 / len(vocabulary))
  for length in range(len(context) + 1):
    if (h := context[len(context) - length :]) not in counts:
      break
    rho = (1, *(powers if h else ()), 0)
    d = good_turing(counts, length) ** (1 / (len(rho) - 1))
    rows = [g for g in counts if len(g) == length and g[1:] == h[1:]]
    c_IxV, i = np.array([vector(g) for g in rows]), rows.index(h)
    for j in reversed(range(len(rho) - 1)):
      discount_IxV = d * powered(c_IxV, rho[j + 1])
      z_IxV = powered(c_IxV, rho[j]) - discount_IxV
      z_IxV = approximate(z_IxV) if j else z_IxV
      total = powered(c_IxV[i], rho[j]).sum()
      prob_V = z_IxV[i] / total + discount_IxV[i].sum() / total * prob_V
  return prob_V


def rank_one(matrix):
  return np.outer(matrix.sum(axis=1), matrix.sum(axis=0)) / matrix.sum()


def assert_matches_reference(lines, tests, order, powers):
  model = train(lines, order=order, powers=(powers,), ranks=1)
  counts, total = padded_counts(lines, order), 0
  for context, word in helpers.events_of(tests):
    known = tuple(w if w in [*model.vocabulary, "<s>"] else "<unk>" for w in context)
    want_V = reference(counts, model.vocabulary, window(known, order), powers, rank_one)
    np.testing.assert_allclose(model.next_probs(" ".join(context[1:])), want_V, 1e-5)
    index = model.vocabulary.index(word if word in model.vocabulary else "<unk>")
    total += np.log10(want_V[index])
  assert model.score(tests).sum() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_without_terms_it_is_kneser_ney(order):
  assert_matches_reference(LINES, UNSEEN, order, powers=())


@pytest.mark.parametrize("powers", [(0.5,), (1.0, 0.6, 0.6, 0.0)])
def test_rank_one_matches_the_equations(powers):
  assert_matches_reference(LINES, UNSEEN, 4, powers)


def test_power_zero_at_rank_one_is_the_kneser_ney_unigram():
  """Lemma 2: the term then repeats the order below, and the discount is its root."""
  term = train(order=2, powers=0.0, ranks=1, discounts=0.49)
  plain = train(order=2, powers=(), discounts=0.7)
  np.testing.assert_allclose(term.score(UNSEEN), plain.score(UNSEEN), rtol=1e-6)


@hypothesis.settings(derandomize=True, deadline=None, max_examples=25)
@hypothesis.given(
  strategies.lists(strategies.text("abc", min_size=1, max_size=6), min_size=1),
  strategies.integers(1, 5),
  strategies.lists(strategies.floats(0, 1), max_size=2),
)
def test_any_text_matches_the_equations(lines, order, powers):
  lines = [" ".join(line) for line in lines]
  assert_matches_reference(lines, ["a b c a", "c d"], order, sorted(powers)[::-1])


def test_terms_keep_row_and_column_sums():
  levels = rich().scorer.levels
  lower, level = levels[1:]
  contexts = list(spelling.contexts(IN_MEMORY, [level.table for level in levels]))
  d, count_L = level.discount ** (1 / 3), level.count_L.astype(float)
  value_L = d * (count_L**0.7 - d * count_L**0.3)
  total_R = level.table.row_sums(IN_MEMORY, count_L)
  ranks = set()
  for s, (last,) in enumerate(contexts[1]):
    row_I = np.flatnonzero(contexts[2][:, 1] == last)
    word_J = lower.table.word_L[lower.table.span_of(s)]
    want_IxJ = np.zeros((len(row_I), len(word_J)))
    owner_N, link_N = level.table.links_of(row_I)
    column_N = np.searchsorted(word_J, level.table.word_L[link_N])
    want_IxJ[owner_N, column_N] = value_L[link_N]
    i_N, j_N = np.indices(want_IxJ.shape).reshape(2, -1)
    got_N = level.terms[0].at(row_I[i_N], np.full_like(i_N, s), j_N)
    got_IxJ = got_N.reshape(want_IxJ.shape) * total_R[row_I, None]
    for axis in (0, 1):
      np.testing.assert_allclose(got_IxJ.sum(axis), want_IxJ.sum(axis), rtol=1e-5)
    ranks.add(np.linalg.matrix_rank(got_IxJ, tol=1e-5))
  assert (min(ranks), max(ranks)) == (1, 3)


def test_it_meets_the_marginal_constraint():
  model, events = rich(), list(helpers.events_of(LINES))
  prob_NxV = np.array([model.next_probs(" ".join(h[1:])) for h, _ in events])
  count = collections.Counter(word for _, word in events)
  want_V = [count[word] for word in model.vocabulary]
  np.testing.assert_allclose(prob_NxV.sum(axis=0), want_V, rtol=1e-5)
  np.testing.assert_allclose(prob_NxV.sum(axis=1), 1, rtol=1e-6)
  target_N = [model.vocabulary.index(word) for _, word in events]
  want = np.log10(prob_NxV[np.arange(len(events)), target_N]).sum()
  assert model.score(LINES).sum() == pytest.approx(want)


def factorize(matrix_IxJ, start, steps, beta=1.0):
  """Factorises one matrix, zeros and all, as four chunks."""
  parts = (*np.indices(matrix_IxJ.shape), matrix_IxJ)
  entries = nmf.Entries(*(part.reshape(1, 4, -1) for part in parts))
  found = nmf.factorize(entries, nmf.Factors(*(f[None] for f in start)), steps, beta)
  return [np.asarray(factor[0]) for factor in found]


@pytest.mark.parametrize("beta", [1.0, 0.8])
def test_nmf_matches_dense_em(beta):
  rng = np.random.default_rng(0)
  x_IxJ = rng.poisson(1.0, (8, 6)).astype(float)
  start = left, right = rng.random((8, 2)), rng.random((6, 2))
  for _ in range(5):
    left, right = left**beta, right**beta
    ratio = x_IxJ / (left @ right.T)
    left, right = left * (ratio @ right), right * (ratio.T @ left)
    right /= right.sum(axis=0)
  for got, want in zip(factorize(x_IxJ, start, 5, beta), (left, right), strict=True):
    np.testing.assert_allclose(got, want, rtol=1e-4)


def test_nmf_recovers_a_low_rank_matrix():
  rng = np.random.default_rng(1)
  x_IxJ = rng.random((8, 2)) ** 2 @ rng.random((2, 6)) ** 2
  left, right = factorize(x_IxJ, (rng.random((8, 2)), rng.random((6, 2))), 3000)
  np.testing.assert_allclose(left @ right.T, x_IxJ, atol=1e-3)


def test_many_shapes_chunks_and_pieces_still_keep_the_marginals(monkeypatch):
  monkeypatch.setattr(low_rank, "_CHUNK_CELLS", 16)
  monkeypatch.setattr(low_rank, "_BATCH_CELLS", 200)
  monkeypatch.setattr(low_rank, "_CLOSED_FORM_CELLS", 5)
  monkeypatch.setattr(low_rank, "_PADDING_PER_SHAPE", 100)
  model = train(ranks=(1, 3), **{"nmf.cells_per_rank": 15})
  events = list(helpers.events_of(LINES))
  got_V = sum(model.next_probs(" ".join(h[1:])) for h, _ in events)
  count = collections.Counter(word for _, word in events)
  np.testing.assert_allclose(got_V, [count[w] for w in model.vocabulary], rtol=1e-5)


def class_lines(count, seed):
  """Returns text with bigrams of rank 3: a word's class fixes the next one's."""
  rng = np.random.default_rng(seed)
  return [
    " ".join(f"{'abc'[(first + at) % 3]}{rng.integers(40)}" for at in range(12))
    for first in rng.integers(3, size=count)
  ]


@pytest.mark.parametrize("heldout", [class_lines(20, 1), None])
def test_tuning_finds_that_rank_helps(heldout):
  lines, settings = class_lines(150, 0), {"order": 2, "nmf.cells_per_rank": 10}
  model = train(lines, heldout, tune_ranks=(4, 1), **settings)
  assert model.info()["tables"][1]["ranks"] == [4]
  test = class_lines(20, 2)
  np.testing.assert_allclose(
    model.score(test), train(lines, ranks=4, **settings).score(test)
  )
  flat = train(lines, ranks=1, **settings)
  assert model.evaluate(test).perplexity < 0.9 * flat.evaluate(test).perplexity


def test_the_last_entry_serves_higher_orders():
  model = train(order=5, powers="0.5,(0.6,0.2),(),0.4", ranks="1")
  tables = model.info()["tables"]
  assert [table["powers"] for table in tables] == [[], [0.5], [0.6, 0.2], [], [0.4]]
  tables = train(order=4, ranks=1).info()["tables"]
  assert [table["ranks"] for table in tables] == [[], [1], [1], [1]]


def test_matched_orders_leave_the_padding_out():
  model = train(["a b c", "b c a"], order=4, ranks=1)
  text = Text.from_words([model.vocabulary.index(word) for word in "abcac"])
  assert model.scorer.matched_orders(text, range(5)).tolist() == [2, 3, 4, 3, 1]


def test_the_papers_corpora_have_their_own_ranks():
  def ranks(corpus, tune):
    overrides = ensembles.pair(ex.Data(corpus), 4, tune)["PLRE"].overrides
    return {key: value for key, value in overrides.items() if "ranks" in key}

  assert ranks("wmt13-ru", True) == {"tune_ranks": (13, 65, 130)}
  assert ranks("apnews", False) == {"ranks": (18,)}
  assert ranks("ptb", True) == {}


def lab_of(folder, **texts):
  for name, lines in texts.items():
    (folder / f"{name}.txt").write_text("\n".join(lines))
  lab = ex.Lab(folder / "cache", design.resolve("plre_bleu", {}))
  return lab, ex.Data(str(folder))


def test_a_change_of_gain_is_paired(tmp_path):
  lab, data = lab_of(tmp_path, train=helpers.TRAIN, test=helpers.TEST)
  one, two, three = (ex.Setup("kn5", data, {"order": n}) for n in (1, 2, 3))
  same = ensembles.change_of_gain(lab, [(one, two), (one, two)])
  assert list(same.values()) == [0, 0, 0]
  a, b, c = (lab.model(s).evaluate(helpers.TEST).perplexity for s in (one, two, three))
  row = ensembles.change_of_gain(lab, [(one, two), (two, three)])
  assert row["change"] == pytest.approx(ex.gain(b, c) - ex.gain(a, b), abs=1e-3)
  assert row["change_low"] < row["change"] < row["change_high"]


def test_the_change_of_bleu_is_between_the_two_models(tmp_path):
  right, wrong = "a b c d e", "e d c b a"
  # Without LM0 the totals tie. With it, no model could overturn them.
  lists = [f"0 ||| {wrong} ||| LM0= 0 ||| 0", f"0 ||| {right} ||| LM0= -900 ||| -450"]
  lab, data = lab_of(tmp_path, train=[right] * 3, nbest=lists, reference=[right])
  (tmp_path / "other").mkdir()
  _, other = lab_of(tmp_path / "other", train=[wrong] * 3)
  setups = [ex.Setup("kn5", other), ex.Setup("kn5", data)]
  row = ensembles.change_of_bleu(lab, setups, data.lists(), "LM0", 0.5)
  assert row["first"] == row["baseline"] < 50 and row["bleu"] == pytest.approx(100)
  assert row["change_low"] == pytest.approx(100 - row["baseline"])
  with pytest.raises(Error, match="with the feature LM1"):
    ensembles.change_of_bleu(lab, setups, data.lists(), "LM1", 0.5)


def test_damaged_offsets_stay_in_bounds():
  term = rich().scorer.levels[1].terms[0]
  wild = np.random.default_rng(0).integers(-(2**40), 2**40, len(term.left_start_R))
  row_N = np.arange(len(wild) - 1)
  damaged = dataclasses.replace(term, left_start_R=wild)
  assert np.isfinite(damaged.at(row_N, 0 * row_N, row_N)).all()


@pytest.mark.parametrize(
  ("key", "value"),
  [
    ("ranks", "0"),
    ("ranks", "()"),
    ("ranks", "2.5"),
    ("ranks", "5,5,5,0"),
    ("ranks", "((3, 2),)"),
    ("powers", "((0.3, 0.6),)"),
    ("powers", "1.5"),
    ("powers", "'a'"),
    ("discounts", "-0.1"),
    ("discounts", "1"),
    ("tune_ranks", "0,4"),
    ("nmf.steps", "0"),
    ("nmf.beta", "1.5"),
    ("nmf.cells_per_rank", "0"),
  ],
)
def test_impossible_settings_are_refused_before_reading(key, value):
  with pytest.raises(Error, match=f"config.{key} is"):
    train([], **{key: value})
