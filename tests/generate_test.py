"""Next words and samples against the model's own distribution."""

import collections
import json

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import sentencepiece

import snmjax
from snmjax.cli.main import main
from snmjax.tasks import generate
from tests import helpers, scorers


@hypothesis.settings(derandomize=True, deadline=None, max_examples=60)
@hypothesis.given(st.integers(0, 6000), st.integers(0, 900), st.integers(1, 9999))
def test_likeliest_is_the_head_of_a_stable_sort(size, count, levels):
  prob_N = np.random.default_rng(size).integers(levels, size=size) / levels
  want = np.argsort(-prob_N, kind="stable")[: count or None]
  np.testing.assert_array_equal(generate.likeliest(prob_N, count), want)


@pytest.mark.parametrize("prefix", ["", "w1", "w39", "<", "z"])
def test_next_words_filters_the_distribution(prefix):
  model = helpers.trained("kn5")
  pairs = zip(model.vocabulary, model.next_probs("w0 w2"), strict=True)
  want = {word: prob for word, prob in pairs if word.startswith(prefix)}
  assert dict(model.next_words("w0 w2", prefix, top=0)) == want
  got = [prob for _, prob in model.next_words("w0 w2", prefix, top=3)]
  assert got == sorted(want.values(), reverse=True)[:3]


def test_a_prefix_is_normalised_like_the_text():
  overrides = {"text.lowercase": True}
  model = snmjax.train(
    ["un été", "un état", "un ete"], config="kn5", overrides=overrides
  )
  assert {word for word, _ in model.next_words("UN", "E\u0301T")} == {"été", "état"}


def test_draw_crosses_chunks_and_never_picks_a_zero():
  weight_N, rng = np.zeros(700), np.random.default_rng(0)
  weight_N[[3, 255, 256, 699]] = 1, 2, 3, 4
  count_N = np.bincount([generate.draw(weight_N, rng) for _ in range(4000)])
  assert np.flatnonzero(count_N).tolist() == [3, 255, 256, 699]
  np.testing.assert_allclose(count_N / 4000, weight_N / 10, atol=0.025)


@pytest.mark.parametrize(("temperature", "top_k"), [(1, 0), (0.5, 0), (2, 3)])
def test_samples_follow_the_distribution(temperature, top_k):
  model = helpers.trained("kn5")
  pairs = model.next_words("w0", top=top_k)
  weight_K = np.array([prob for _, prob in pairs]) ** (1 / temperature)
  counts = collections.Counter(model.sample("w0", 1500, 0, temperature, top_k, 1))
  got_K = [counts["w0" if word == "</s>" else f"w0 {word}"] for word, _ in pairs]
  assert sum(got_K) == 1500
  np.testing.assert_allclose(
    np.divide(got_K, 1500), weight_K / weight_K.sum(), atol=0.04
  )


def test_the_seed_fixes_each_sentence():
  model = helpers.trained("kn5")
  assert model.sample(count=9, seed=1)[:4] == model.sample(count=4, seed=1)
  assert model.sample(seed=1) != model.sample(seed=2)


@pytest.mark.parametrize("tokenizer", ["whitespace", "chars"])
def test_greedy_sampling_recites_a_lone_sentence(tokenizer):
  overrides = {"text.tokenizer": tokenizer}
  model = snmjax.train(["the quick brown fox"] * 9, config="kn5", overrides=overrides)
  assert model.sample("the quick", 1, temperature=0) == ["the quick brown fox"]
  assert model.sample("", 1, temperature=1e-300) == ["the quick brown fox"]
  assert model.sample("zzz", 1)[0].startswith("zzz")


def test_commands_print_what_python_returns(tmp_path, capsys):
  model, flag = helpers.trained("kn5"), f"--model={tmp_path / 'm'}"
  model.save(tmp_path / "m")
  assert main(["next", flag, "--context=w0", "--prefix=w1", "--top=2", "--json"]) == 0
  want = [prediction._asdict() for prediction in model.next_words("w0", "w1", 2)]
  assert json.loads(capsys.readouterr().out) == {"words": want}
  assert main(["sample", flag, "--prompt=w3", "--seed=4", "--top_k=7"]) == 0
  assert capsys.readouterr().out.splitlines() == model.sample("w3", seed=4, top_k=7)


@pytest.mark.parametrize(
  "settings", [{"count": -1}, {"seed": -1}, {"temperature": np.nan}, {"top_k": -2}]
)
def test_impossible_settings_are_named(settings):
  with pytest.raises(snmjax.Error, match=f"^{next(iter(settings))} is"):
    helpers.trained("kn5").sample(**settings)


def test_raw_scores_are_refused():
  raw = scorers.cache_model().unnormalized()
  for call in raw.sample, raw.next_words:
    with pytest.raises(snmjax.Error, match="raw scores"):
      call()


def test_pieces_are_matched_and_joined_as_words(tmp_path):
  lines = ["the quick brown fox"] * 9
  sentencepiece.SentencePieceTrainer.train(
    sentence_iterator=iter(lines),
    model_prefix=tmp_path / "pieces",
    model_type="bpe",
    vocab_size=40,
    minloglevel=2,
  )
  overrides = {"text.tokenizer": str(tmp_path / "pieces.model")}
  model = snmjax.train(lines, config="kn5", overrides=overrides)
  assert model.sample("the", 1, temperature=0) == lines[:1]
  assert model.next_words("the", "q")[0].word.startswith("\u2581q")
  assert model.score_documents(lines[0]).log10_prob == pytest.approx(
    model.score(lines[0])
  )
