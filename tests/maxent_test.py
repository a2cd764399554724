"""MaxEnt models, against dense versions written from the paper's equations."""

import collections
import dataclasses
import logging
import pickle
import re

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import snmjax
from snmjax import experiments as ex
from snmjax.errors import Error
from snmjax.experiments import design, papers, runner
from snmjax.features import extractors, fingerprints
from snmjax.models.maxent import (
  backoff_form,
  candidates,
  fit,
  hierarchical,
  losses,
  stochastic,
  training,
)
from snmjax.models.maxent.model import MaxEnt
from snmjax.models.maxent.problem import Weights, is_skip
from snmjax.models.settings import resolve
from snmjax.runtime.run import IN_MEMORY
from tests import helpers

LINES = helpers.TRAIN[:40]
SKIPS = """
  skip_ngram_extractor { max_context_words: 2 max_skip_length: 1 }
  skip_ngram_extractor { max_context_words: 1 max_skip_length: 4 tie_skip_length: true }
"""
FEATURES = {
  "ngrams": {},
  "unigrams": {"order": 1},
  "cut off": {"cutoff.ngrams": 2},
  "skips": {"extractors": SKIPS, "cutoff.skips": 2},
  "classes": {"classes": 5, "fit.loss": "softmax", "extractors": SKIPS},
}


def settings(overrides):
  return resolve("maxent5", {"order": 3, **overrides})


def train(overrides, lines=helpers.TRAIN, heldout=helpers.VALID):
  return snmjax.train(lines, heldout, "maxent5", {"order": 3, **overrides})


def random_weights(problem):
  rng = np.random.default_rng(0)
  zeros = problem.zero_weights()
  weights = Weights(*(rng.normal(size=len(x)).astype(np.float32) for x in zeros))
  weights.link_K[problem.slots[0]] = 0
  return weights


def active_links(problem, text):
  """Yields (event, outcome, slot, feature value) above the unigrams, one at a time."""
  above = problem.patterns[1:], problem.tables[1:], problem.slots[1:]
  for pattern, table, slots in zip(*above, strict=True):
    row_of = {key: row for row, key in enumerate(table.key_R)}
    value = problem.skip_value if is_skip(pattern) else 1
    found = fingerprints.features(pattern, text, np.arange(len(text)))
    for event, key in zip(*found, strict=True):
      if key in row_of:
        for link in range(*table.start_R[row_of[key] :][:2]):
          yield event, table.word_L[link], slots.start + link, value


def dense_scores(problem, weights, text):
  score_V = np.asarray(weights.unigram_V, np.float64) + problem.log_unigram_V
  score_TxV, link_K = np.tile(score_V, (len(text), 1)), np.asarray(weights.link_K)
  for event, outcome, slot, value in active_links(problem, text):
    score_TxV[event, outcome] += value * link_K[slot]
  return score_TxV


def dense_probs(problem, weights, text):
  """Eq. 1, within each group of outcomes."""
  exp_TxV = np.exp(dense_scores(problem, weights, text))
  return exp_TxV / (exp_TxV @ (problem.group_V[:, None] == problem.group_V))


def dense_gradient(problem, slope_TxV):
  link_K = np.zeros(len(problem.count_K))
  for event, outcome, slot, value in active_links(problem, problem.text):
    link_K[slot] += value * slope_TxV[event, outcome]
  return slope_TxV.sum(axis=0), link_K


def assert_matches_dense(corpus, config):
  problems, text = fit.problems_of(IN_MEMORY, corpus, config), corpus.heldout
  model = MaxEnt(
    [problem.factor(IN_MEMORY, random_weights(problem)) for problem in problems]
  )
  want_TxV, *of_classes = [dense_probs(p, random_weights(p), text) for p in problems]
  for prob_TxC in of_classes:  # Eq. 2.
    want_TxV = want_TxV * prob_TxC[:, problems[0].class_W]
  np.testing.assert_allclose(want_TxV.sum(axis=1), 1)
  want_T = want_TxV[np.arange(len(text)), text.word_T]
  np.testing.assert_allclose(np.exp(model.log_probs(text)), want_T, rtol=1e-4)
  for event in range(min(len(text), 8)):
    got_V = model.distribution(text.part(range(event + 1)))
    np.testing.assert_allclose(got_V, want_TxV[event], rtol=1e-4)


@pytest.mark.parametrize("features", FEATURES)
def test_probabilities_match_a_dense_softmax(features):
  corpus = helpers.corpus_of(LINES, LINES[:5] + helpers.TEST[:10])
  assert_matches_dense(corpus, settings(FEATURES[features]))


TEXTS = strategies.lists(
  strategies.lists(strategies.sampled_from("abcd"), min_size=1).map(" ".join),
  min_size=1,
  max_size=6,
)


@hypothesis.settings(derandomize=True, deadline=None, max_examples=40)
@hypothesis.given(
  TEXTS,
  TEXTS,
  strategies.integers(1, 5),
  strategies.sampled_from([1, 2, 3, 1000]),
  strategies.sampled_from(["", SKIPS]),
)
def test_any_text_and_features_give_an_exact_z(lines, other, order, least, extractors):
  config = settings({"order": order, "cutoff.ngrams": least, "extractors": extractors})
  assert_matches_dense(helpers.corpus_of(lines, other + lines), config)


def test_a_cut_off_keeps_the_frequent_ngrams():
  counts = collections.Counter(
    (context[-2:], word)
    for context, word in helpers.events_of(LINES)
    if len(context) > 1
  )
  (problem,) = fit.problems_of(
    IN_MEMORY, helpers.corpus_of(LINES), settings({"cutoff.ngrams": 3})
  )
  kept = sorted(count for count in counts.values() if count >= 3)
  assert kept and sorted(problem.count_K[problem.slots[2]]) == kept


def test_training_starts_from_the_unigram_model():
  model = train({"fit.epochs": 0}, LINES)
  counts = collections.Counter(word for _, word in helpers.events_of(LINES))
  count_V = np.array([counts.get(word, 1) for word in model.vocabulary])
  np.testing.assert_allclose(model.next_probs("w1"), count_V / count_V.sum(), rtol=1e-5)


def paper_slopes(loss, ratio_TxC):
  """Returns -dJ / ds of each candidate, given exp(r) = exp(s) / Q."""
  if loss == "nce":  # Eq. 9.
    slope_TxC = ratio_TxC / (ratio_TxC + ratio_TxC.shape[1] - 1)
  else:  # Eq. 11, or Eq. 7, which leaves the target out.
    ratio_TxC[:, 0] *= loss == "sampled_softmax"
    slope_TxC = ratio_TxC / ratio_TxC.sum(axis=1, keepdims=True)
  slope_TxC[:, 0] -= 1
  return slope_TxC


@pytest.mark.parametrize("loss", ["sampled_softmax", "nce", "importance"])
def test_sampled_gradients_follow_the_papers_equations(loss):
  corpus, rng = helpers.corpus_of(LINES), np.random.default_rng(0)
  (problem,) = fit.problems_of(IN_MEMORY, corpus, settings(FEATURES["skips"]))
  weights, event_T = random_weights(problem), rng.permutation(len(corpus.text))
  draw = candidates.unigram_noise(problem, 7, rng)
  outcome_TxC = draw(corpus.text.word_T[event_T], rng)
  batches = candidates.look_up(problem, event_T, outcome_TxC, 1, len(event_T) + 9)
  batch = jax.tree.map(lambda part: part[0], batches)
  terms = stochastic.Terms(
    losses.Penalty(0.0, 0.0), problem.first_skip_slot, problem.skip_value, None
  )
  gradient = jax.jit(stochastic.gradient, static_argnums=0)
  slope_M, slope_H = gradient(losses.LOSSES[loss], terms, weights, batch)

  cells = event_T[:, None], outcome_TxC
  ratio_TxV = np.exp(
    dense_scores(problem, weights, corpus.text) - problem.log_unigram_V
  )
  slope_TxV = np.zeros_like(ratio_TxV)
  np.add.at(slope_TxV, cells, paper_slopes(loss, ratio_TxV[cells]))
  want_V, want_K = dense_gradient(problem, slope_TxV)
  got_V = np.bincount(batch.outcome_SxBxC.ravel(), slope_M, len(want_V))
  np.testing.assert_allclose(got_V, want_V, atol=1e-3)
  np.testing.assert_allclose(
    np.bincount(batch.slot_SxH, slope_H, len(want_K)), want_K, atol=1e-3
  )


def test_noise_is_unshared_and_follows_the_unigrams():
  (problem,) = fit.problems_of(IN_MEMORY, helpers.corpus_of(LINES), settings({}))
  rng = np.random.default_rng(0)
  draw = candidates.unigram_noise(problem, 50, rng)
  noise_NxK = draw(np.zeros(2000, np.int32), rng)[:, 1:]
  assert len(np.unique(noise_NxK, axis=0)) > 1900
  share_V = np.bincount(noise_NxK.ravel()) / noise_NxK.size
  np.testing.assert_allclose(share_V, np.exp(problem.log_unigram_V), atol=0.005)


def test_bands_give_every_event_the_words_of_its_class():
  corpus = helpers.corpus_of([" ".join(f"w{i % 400}" for i in range(900))])
  (problem,) = fit.problems_of(IN_MEMORY, corpus, settings({}))
  class_W = np.digitize(np.arange(402) * 7 % 402, [1, 5, 100]).astype(np.int32)
  problem = dataclasses.replace(problem, class_W=class_W)
  bands = list(candidates.whole_groups(problem, np.arange(901)))
  assert len(bands) == 3
  assert sorted(np.concatenate([event_N for _, event_N in bands])) == list(range(901))
  for draw, event_N in bands:
    for target, *others in draw(corpus.text.word_T[event_N], None).tolist():
      want = np.flatnonzero(class_W == class_W[target]).tolist()
      assert [word for word in others if word < 402] == want


def exact_gradient(problem, weights, l1, l2):
  """Eq. 3 over the whole text, and the penalty."""
  target_T = problem.targets(problem.text, np.arange(len(problem.text)))
  slope_TxV = dense_probs(problem, weights, problem.text)
  slope_TxV *= problem.group_V[target_T, None] == problem.group_V
  slope_TxV[np.arange(len(target_T)), target_T] -= 1
  slope_V, slope_K = dense_gradient(problem, slope_TxV)
  link_K = np.asarray(weights.link_K)
  return slope_V, slope_K + l2 * link_K + l1 * link_K / np.hypot(link_K, 0.2)


@pytest.mark.parametrize("optimizer", stochastic.OPTIMIZERS)
def test_one_batch_of_exact_softmax_is_one_dense_step(optimizer, monkeypatch):
  monkeypatch.setattr(stochastic, "_LEAST_STEPS", 1)
  own = {"fit.optimizer": optimizer, "fit.batch_size": 10_000, "fit.learning_rate": 0.1}
  config, corpus = settings(FEATURES["classes"] | own), helpers.corpus_of(LINES)
  for trainer in fit.trainers_of(IN_MEMORY, corpus, config):
    weights = random_weights(trainer.problem)
    state = trainer.init()._replace(weights=weights, epochs=np.float32(2))
    moved = trainer.epoch(state, range(len(corpus.text)), seed=0).weights
    slopes = exact_gradient(trainer.problem, weights, **config.penalty)
    for got_N, start_N, slope_N in zip(moved, weights, slopes, strict=True):
      if optimizer == "adagrad":
        slope_N = slope_N / np.sqrt(config.fit.accumulator + slope_N**2)
      want_N = start_N - 0.1 * config.fit.decay**2 * slope_N
      np.testing.assert_allclose(got_N, want_N, atol=1e-4)


def test_lbfgs_reaches_the_optimum_of_the_dense_likelihood():
  corpus = helpers.corpus_of([*LINES, "<unk>"])
  config = settings({"fit.loss": "softmax", "cutoff.ngrams": 2})
  (trainer,) = fit.trainers_of(IN_MEMORY, corpus, config)
  assert isinstance(trainer, hierarchical.LbfgsTrainer)
  state = trainer.init()
  for _ in range(6):
    state = trainer.epoch(state, range(len(corpus.text)), seed=0)
  for slope_N in exact_gradient(trainer.problem, state.weights, **config.penalty):
    np.testing.assert_allclose(slope_N, 0, atol=0.02)


def test_an_epoch_is_pure_and_shards_are_averaged():
  corpus, config = helpers.corpus_of(helpers.TRAIN), settings({"fit.shards": 3})
  trainers = fit.trainers_of(IN_MEMORY, corpus, config)
  start = [trainers[0].init()]
  run = training.Descent(start, np.array(0), [], np.array(0), np.array(np.inf))
  mixed = training.mixed_epoch(IN_MEMORY, trainers, run, config)

  trainers, start = pickle.loads(pickle.dumps((trainers, start)))
  alone = [
    training.train_shard(trainers, start, shard, seed)
    for shard, seed in training.shards(len(corpus.text), 0, config)
  ]
  mean = jax.tree.map(lambda *parts: sum(parts) / 3, *alone)
  for got, want in zip(jax.tree.leaves(mixed), jax.tree.leaves(mean), strict=True):
    np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-5)
  assert not np.any(start[0].weights.link_K) and np.any(mixed[0].weights.link_K)


@pytest.mark.parametrize("events", [1, 2, 10, 11])
def test_shards_cover_the_text_once(events):
  found = training.shards(events, 0, settings({"fit.shards": 3}))
  assert all(shard for shard, _ in found)
  assert [event for shard, _ in found for event in shard] == list(range(events))


OVERFITS = {"penalty.l1": 0, "penalty.l2": 0, "fit.epochs": 40, "fit.decay": 0.95}


def logged_perplexities(caplog, kind):
  return [float(x) for x in re.findall(rf"{kind} perplexity (\d+\.\d+)", caplog.text)]


def test_early_stopping_keeps_the_best_epoch(caplog):
  with caplog.at_level(logging.INFO, "snmjax"):
    model = train(OVERFITS)
  seen, best = logged_perplexities(caplog, "held-out"), model.info()["epochs"]
  assert len(seen) == best + 2 < 40
  assert model.evaluate(helpers.VALID).perplexity == pytest.approx(min(seen), abs=0.01)


def test_blocks_set_aside_choose_the_epochs_and_are_then_trained_on(caplog):
  with caplog.at_level(logging.INFO, "snmjax"):
    model = train(OVERFITS, heldout=None)
  best = np.argmin(logged_perplexities(caplog, "held-out")) + 1
  assert len(logged_perplexities(caplog, "training")) == best < 40
  assert model.info()["tables"] == train({"fit.epochs": 0}).info()["tables"]


@pytest.mark.parametrize(
  ("overrides", "remedy"),
  [
    ({"fit.optimizer": "sgd", "fit.learning_rate": 100}, "learning_rate"),
    ({"fit.loss": "importance", "fit.samples": 1}, "sampled_softmax"),
  ],
)
def test_a_run_that_diverges_says_so(overrides, remedy):
  with pytest.raises(Error, match=f"diverged in epoch .*{remedy}"):
    train(overrides)


@pytest.mark.parametrize("name", ["maxent5", "maxent5_nce"])
def test_a_short_text_does_not_overshoot(name):
  lines = ["the cat sat on the mat"] * 50
  assert snmjax.train(lines, config=name).evaluate(lines).perplexity < 1.05


def test_unnormalised_scores_differ_by_the_log_z_that_info_reports():
  model = helpers.trained("maxent5_nce")
  text, facts = helpers.corpus_of(helpers.TRAIN, helpers.VALID).heldout, model.info()
  raw = model.scorer.unnormalized()
  assert model.scorer.is_normalized and not raw.is_normalized
  gap_T = raw.log_probs(text) - model.scorer.log_probs(text)
  assert gap_T.mean() == pytest.approx(0, abs=1e-6)
  assert gap_T.var() == pytest.approx(facts["log_z_variance"])
  assert np.log(raw.distribution(text).sum()) == pytest.approx(gap_T[-1], abs=1e-5)
  with pytest.raises(Error, match="raw scores"):
    model.unnormalized().evaluate(helpers.TEST)


def test_nce_holds_z_steadier_than_sampled_softmax():
  nce, sampled = (helpers.trained(name).info() for name in ("maxent5_nce", "maxent5"))
  assert nce["log_z_variance"] < sampled["log_z_variance"] / 2


def test_an_ngram_model_has_an_equal_backoff_form():
  scorer = helpers.trained("maxent5").scorer
  text = helpers.corpus_of(helpers.TRAIN, helpers.TEST + LINES).heldout
  got_T = backoff_form.exact_backoff(IN_MEMORY, scorer).log_probs(text)
  np.testing.assert_allclose(got_T, scorer.log_probs(text), atol=1e-4)
  assert backoff_form.exact_backoff(IN_MEMORY, scorer.unnormalized()) is None
  skips = train({"fit.epochs": 0, "extractors": SKIPS})
  assert backoff_form.exact_backoff(IN_MEMORY, skips.scorer) is None


def cells_of(name, folder, **overrides):
  (folder / "train.txt").write_text("\n".join(helpers.TRAIN))
  experiment = design.resolve(name, {"corpus": str(folder), **overrides})
  cells = runner.cells_of(experiment)
  return ex.Lab(folder / "cache", experiment), cells


@pytest.mark.parametrize("features", papers.MAXENT_FEATURES)
def test_feature_parity_gives_both_families_the_same_patterns(features, tmp_path):
  lab, cells = cells_of("feature_parity", tmp_path, features=(features,))
  setups = [cell.arguments[0] for cell in cells if "+" not in cell.labels["model"]]
  first, *others = (set(extractors.patterns_of(lab.settings(s))) for s in setups)
  assert others and all(other == first for other in others)
  assert max(pattern.context_words for pattern in first) == 4  # Section 4.


def test_the_paper_scale_trains_every_loss_as_section_4_says(tmp_path):
  lab, cells = cells_of("maxent_samplers", tmp_path, scale="paper")
  assert cells
  for config in (lab.settings(cell.arguments[0]) for cell in cells):
    own = config.fit
    assert (own.optimizer, own.batch_size, own.samples) == ("sgd", 16, 100)
    assert (config.penalty.l1, config.penalty.l2, config.skip_value) == (0, 0, 1)
    assert own.decay**own.epochs > 0.1  # The last epochs still learn.


def test_a_paired_wer_is_the_one_that_rescore_reports(tmp_path):
  nbest, reference = tmp_path / "nbest.tsv", tmp_path / "reference.tsv"
  guesses, references = [], list(enumerate(helpers.TEST[:20]))
  for n, words in references:
    wrong = " ".join(reversed(words.split()))
    guesses += [f"u{n}\t-1\t{wrong}", f"u{n}\t{-n % 3 - 2}\t{words}"]
  nbest.write_text("\n".join(guesses))
  reference.write_text("\n".join(f"u{n}\t{words}" for n, words in references))
  lab, cells = cells_of("maxent_wer", tmp_path)
  labels = {"model": "KN5", "against": "first hypothesis"}
  (cell,) = (cell for cell in cells if cell.labels == labels)
  model = snmjax.train(helpers.TRAIN, config="kn5")
  want = snmjax.rescore(model, nbest, reference).report
  assert want.change < 0
  assert list(cell.measure(lab, *cell.arguments).values()) == pytest.approx(
    [want.after, want.before, want.change, *want.change_interval]
  )


def test_damaged_tables_are_read_within_bounds():
  corpus, rng = helpers.corpus_of(LINES), np.random.default_rng(0)
  (problem,) = fit.problems_of(IN_MEMORY, corpus, settings(FEATURES["skips"]))
  factor = problem.factor(IN_MEMORY, random_weights(problem))

  def noise(array):
    return np.frombuffer(rng.bytes(array.nbytes), array.dtype)

  for field in ("word_L", "start_R"):
    tables = factor.tables[:1] + [
      dataclasses.replace(table, **{field: noise(getattr(table, field))})
      for table in factor.tables[1:]
    ]
    damaged = MaxEnt([dataclasses.replace(factor, tables=tables)])
    assert damaged.log_probs(corpus.text).shape == (len(corpus.text),)
    assert damaged.distribution(corpus.text).sum() == pytest.approx(1)


@pytest.mark.parametrize(
  ("key", "value", "named"),
  [
    *(
      (key, value, key)
      for key, value in {
        "classes": 1,
        "cutoff.ngrams": 0,
        "penalty.l2": -1.0,
        "penalty.l1": np.nan,
        "skip_value": 0.0,
        "fit.loss": "hinge",
        "fit.optimizer": "lbfgs",
        "fit.samples": 0,
        "fit.learning_rate": np.inf,
        "fit.decay": 1.5,
        "fit.shards": 0,
        "fit.epochs": -1,
      }.items()
    ),
    ("classes", 10, "fit.loss"),
  ],
)
def test_impossible_settings_are_refused_by_name(key, value, named):
  with pytest.raises(Error, match=f"config.{named} is"):
    fit.check(settings({key: value}))
