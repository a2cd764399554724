"""The back-off form of a model gives the model's own probabilities."""

import numpy as np
import pytest

import snmjax
from tests import helpers


def assert_converts_exactly(model):
  backoff = helpers.exact_backoff(model.scorer)
  text = model.reader.read(snmjax.text.sources.Lines([*helpers.TEST, "w1 new w2"]))
  want = model.scorer.log_probs(text)
  np.testing.assert_allclose(backoff.log_probs(text), want, atol=1e-5)
  assert helpers.exact_backoff(backoff) is backoff


@pytest.mark.parametrize("lines", [helpers.TRAIN, ["w1"]])
@pytest.mark.parametrize("order", [1, 2, 5])
def test_kneser_ney(lines, order):
  assert_converts_exactly(snmjax.train(lines, config="kn5", overrides={"order": order}))


def test_ngram_snm():
  assert_converts_exactly(helpers.trained("snm5"))


@pytest.mark.parametrize("keep_pooled", [True, False])
def test_snm_with_corpus_tags(tmp_path, keep_pooled):
  files = [tmp_path / "a.txt", tmp_path / "b.txt"]
  files[0].write_text("\n".join(helpers.TRAIN))
  files[1].write_text("\n".join(helpers.VALID))
  settings = {"tag_sources": True, "keep_pooled": keep_pooled, "fit.epochs": 0}
  assert_converts_exactly(snmjax.train(files, config="snm5", overrides=settings))


def test_skip_grams_have_no_backoff_form():
  model = snmjax.train(helpers.VALID, config="snm5_skip", overrides={"fit.epochs": 0})
  assert helpers.exact_backoff(model.scorer) is None
