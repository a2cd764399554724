"""Adding text gives the model of both texts."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import snmjax
from snmjax import testing
from snmjax.cli import main
from snmjax.models.gated.channels import counted
from snmjax.models.gated.channels.counted import Counted
from snmjax.models.gated.channels.kind import Entry, Materials
from snmjax.runtime.run import IN_MEMORY
from snmjax.tasks.update import update
from snmjax.text import sources
from tests import helpers

MORE = [*helpers.markov_lines(200, words=60, seed=3), *helpers.TRAIN[:20]]
VARIANTS = [
  {},
  {"discount.interpolate": False},
  {"smoothing": "absolute", "discount.modified": False},
  {"smoothing": "katz"},
  {"smoothing": "stupid"},
  {"smoothing": "stupid", "stupid.normalize": False},
]


def train(lines, **settings):
  return snmjax.train(iter(lines), config="kn5", overrides=settings)


def assert_equal(model, other, lines):
  assert sorted(model.vocabulary) == sorted(other.vocabulary)
  assert model.training == other.training
  np.testing.assert_allclose(model.score(lines), other.score(lines), atol=1e-4)


@pytest.mark.parametrize("settings", VARIANTS)
def test_equals_training_on_both_texts(settings):
  model = update(update(train(helpers.TRAIN, **settings), MORE[:90]), MORE[90:])
  both = train(helpers.TRAIN + MORE, **settings)
  assert_equal(model, both, helpers.TEST + MORE)


def texts(words):
  line = st.lists(st.sampled_from(words), min_size=1).map(" ".join)
  return st.lists(line, min_size=1)


@hypothesis.settings(derandomize=True, deadline=None, max_examples=60)
@hypothesis.given(texts("abc"), texts(["a", "b", "d", "<unk>"]), st.integers(1, 5))
def test_any_two_texts(old, new, order):
  model = update(train(old, order=order), iter(new))
  assert_equal(model, train(old + new, order=order), [*old, *new, "d c b a"])


@hypothesis.settings(derandomize=True, deadline=None, max_examples=25)
@hypothesis.given(texts("abc"), texts(["a", "b", "d", "<unk>"]), st.integers(1, 5))
def test_a_generalized_lm_equals_training_on_both_texts(old, new, order):
  model, both = (
    snmjax.train(iter(lines), config="glm5_paper", overrides={"order": order})
    for lines in (old, old + new)
  )
  assert_equal(update(model, iter(new)), both, [*old, *new, "d c b a"])


def test_plre_equals_training_on_both_texts(tmp_path):
  # A fixed vocabulary gives both the same ids, and so the same order of rows.
  (tmp_path / "words").write_text("\n".join(f"w{word}" for word in range(60)))
  settings = {"text.vocab_file": tmp_path / "words"}
  snmjax.train(helpers.TRAIN, config="plre4", overrides=settings).save(tmp_path / "m")
  both = snmjax.train(helpers.TRAIN + MORE, config="plre4", overrides=settings)
  assert_equal(update(snmjax.load(tmp_path / "m"), MORE), both, helpers.TEST + MORE)


@pytest.mark.parametrize("name", ["glm5", "plre3"])
def test_new_words_leave_a_model_sound(name):
  testing.assert_sound(update(helpers.trained(name), MORE), MORE[:3])


def test_counts_outgrow_their_type():
  lines = ["a b"] * 200
  assert_equal(update(train(lines), lines), train(lines * 2), ["a b", "b a"])


def test_new_words_obey_the_vocabulary_settings(tmp_path):
  old, new = ["a a b"], ["b c c c d d e"]

  def words(**text):
    model = update(train(old, **{f"text.{k}": v for k, v in text.items()}), new)
    testing.assert_sound(model, new)
    return "".join(model.vocabulary[2:])

  (tmp_path / "words").write_text("a\ne\n")
  assert words() == "abcde"
  assert words(min_count=2) == "acd"
  assert words(max_vocab=3) == "abc"
  assert words(vocab_file=tmp_path / "words") == "ae"


def test_tuned_discounts_are_kept():
  model = train(helpers.TRAIN, **{"discount.tune": True, "order": 2})
  for old, new in zip(
    model.scorer.levels, update(model, MORE).scorer.levels, strict=True
  ):
    assert old.discounts == new.discounts


def test_a_class_model_learns_new_words_and_keeps_its_classes():
  model = snmjax.train(helpers.TRAIN, config="class3", overrides={"classes": 10})
  updated = update(model, MORE)
  old_V = model.scorer.class_V
  np.testing.assert_array_equal(updated.scorer.class_V[: len(old_V)], old_V)
  assert len(updated.vocabulary) > len(old_V)
  assert updated.scorer.count_V.sum() == sum(updated.training.values())
  testing.assert_sound(updated, MORE[:3])


@pytest.mark.parametrize(
  ("config", "settings", "message"),
  [
    ("kn5", {"keep_counts": False}, "no counts"),
    ("class3", {"keep_counts": False}, "no counts"),
    ("katz5", {}, "cutoffs"),
    ("snm5", {"fit.epochs": 0, "keep_counts": False}, "no counts"),
    ("maxent5_exact", {"order": 2, "fit.epochs": 1}, "maxent family"),
  ],
)
def test_refuses_a_model_without_counts(config, settings, message):
  with pytest.raises(snmjax.Error, match=message):
    update(snmjax.train(helpers.VALID, config=config, overrides=settings), MORE)


def test_refuses_empty_text():
  with pytest.raises(snmjax.Error, match="is empty"):
    update(helpers.trained("kn5"), ["", " "])


def test_the_command_updates_a_file_in_place(tmp_path):
  path, text = tmp_path / "m.snm", tmp_path / "more.txt"
  train(helpers.TRAIN, **{"text.lowercase": True}).save(path)
  text.write_text("\n".join(MORE).upper())
  assert not main.main(
    ["update", f"--model={path}", f"--train={text}", f"--out={path}"]
  )
  assert_equal(snmjax.load(path), train(helpers.TRAIN + MORE), MORE)


def test_an_snm_counts_both_texts_and_keeps_its_weights():
  unadjusted = {"config": "snm5_skip", "overrides": {"meta.set": "none"}}
  both = snmjax.train(helpers.TRAIN + MORE, **unadjusted)
  assert_equal(update(snmjax.train(helpers.TRAIN, **unadjusted), MORE), both, MORE)
  # One more sentence barely moves a model whose weights have survived.
  model = helpers.trained("snm5")
  before, after = (m.evaluate(helpers.TEST) for m in (model, update(model, ["w0"])))
  assert after.perplexity == pytest.approx(before.perplexity, rel=2e-3)


@pytest.mark.parametrize("name", ["gated", "gated_cache"])
def test_a_gated_model_counts_both_texts(name):
  old = helpers.trained(name)
  model = update(old, MORE)
  assert len(model.vocabulary) > len(old.vocabulary)
  assert model.evaluate(MORE).perplexity < 0.9 * old.evaluate(MORE).perplexity
  assert model.next_probs(MORE[0]).sum() == pytest.approx(1, abs=1e-5)
  text = model.reader.read(sources.Lines(helpers.TRAIN + MORE))
  experts = model.scorer.unpacked(IN_MEMORY).words.experts
  tables = [e for e in experts if isinstance(e, Counted)]
  assert len(tables) >= 4
  for got in tables[:4]:
    entry = Entry(got.pattern, "counts", tuple(got.statistics))
    want = counted.count(IN_MEMORY, entry, Materials(text, [], {}, None, 1000))
    np.testing.assert_array_equal(got.table.word_L, want.table.word_L)
    np.testing.assert_array_equal(got.excess_LxJ[:, :2], want.excess_LxJ[:, :2])
    np.testing.assert_array_equal(got.row_RxS[:, 3:], want.row_RxS[:, 3:])
