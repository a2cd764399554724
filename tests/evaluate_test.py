"""Hit rates, intervals and the paired test."""

import json

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import snmjax
from snmjax.cli.main import main
from snmjax.tasks import bootstrap
from snmjax.text import streams
from tests import helpers, scorers


def kn(**overrides):
  return snmjax.train(helpers.TRAIN, config="kn5", overrides=overrides)


def ngrams(lines, order):
  return [
    (*context, word)[-order:] if len(context) + 1 >= order else None
    for context, word in helpers.events_of(lines)
  ]


def test_hit_rates_match_sets_of_ngrams(monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", 200)
  model, lines = helpers.trained("kn5"), [*helpers.TEST, "w0 unheard w1"]
  log10_N = model.score_tokens(lines)
  rows = model.evaluate(lines, details=True).orders
  assert [row.order for row in rows] == [1, 2, 3, 4, 5]
  for row in rows:
    known, found = set(ngrams(helpers.TRAIN, row.order)), ngrams(lines, row.order)
    seen = log10_N[[bool(ngram) and ngram in known for ngram in found]]
    unseen = log10_N[[bool(ngram) and ngram not in known for ngram in found]]
    assert row.events == len(seen) + len(unseen)
    assert row.hit_rate == len(seen) / row.events
    assert row.perplexity_seen == pytest.approx(10 ** -seen.mean())
    assert row.perplexity_unseen == pytest.approx(10 ** -unseen.mean())


@hypothesis.settings(derandomize=True, deadline=None, max_examples=50)
@hypothesis.given(st.lists(st.integers(0, 3000), max_size=6))
def test_blocks_do_not_depend_on_how_sentences_arrive(sizes):
  value_Sx1 = np.arange(sum(sizes), dtype=float)[:, None]
  blocks = bootstrap.Blocks(1)
  for part in np.split(value_Sx1, np.cumsum(sizes, dtype=int)):
    blocks.add(part)
  length = next(2**k for k in range(9) if 512 * 2**k >= sum(sizes))
  want = [value_Sx1[at : at + length].sum() for at in range(0, sum(sizes), length)]
  assert blocks.sum_BxK[:, 0].tolist() == want


def test_interval_has_the_width_of_the_normal_approximation():
  value_Sx1 = np.random.default_rng(0).normal(size=(4000, 1))
  blocks = bootstrap.Blocks(1)
  blocks.add(value_Sx1)
  low, high = bootstrap.interval(blocks.resampled()[:, 0])
  assert low < value_Sx1.sum() < high
  assert high - low == pytest.approx(2 * 1.96 * 4000**0.5, rel=0.1)


@pytest.mark.parametrize(
  ("differences", "exact"),
  [([3], 1), ([0, 0], 1), ([1, 2, 3], 2 / 8), ([1, 2, -1], 6 / 8)],
)
def test_p_value_counts_sign_patterns(differences, exact):
  assert bootstrap.p_value(np.array(differences, float)) == pytest.approx(
    exact, abs=0.02
  )


def test_comparison_reads_the_text_once(monkeypatch):
  monkeypatch.setattr(streams, "BLOCK_BYTES", 200)
  models = scorers.cache_model(), kn(order=2)
  comparison = models[0].compare(models[1], iter(helpers.VALID))
  for model, evaluation in zip(models, comparison.models, strict=True):
    assert evaluation.perplexity == pytest.approx(
      10 ** -model.score_tokens(helpers.VALID).mean()
    )
    low, high = evaluation.perplexity_interval
    assert low < evaluation.perplexity < high
  low, high = comparison.ratio_interval
  assert low < comparison.perplexity_ratio < high < 1
  assert comparison.significant


def test_command_finds_no_difference_from_itself(tmp_path, monkeypatch, capsys):
  monkeypatch.chdir(tmp_path)
  helpers.trained("kn5").save("m")
  (tmp_path / "t").write_text("\n".join(helpers.TEST))
  assert (
    main(["eval", "--model=m", "--model=m", "--text=t", "--details", "--json"]) == 0
  )
  facts = json.loads(capsys.readouterr().out)
  assert (facts["ratio_interval"], facts["p_value"]) == ([1, 1], 1)
  assert facts["models"][1]["orders"][0]["perplexity_unseen"] is None
  assert main(["eval", "--model=m", "--model=m", "--text=t", "--details"]) == 0
  assert "hit_rate" in capsys.readouterr().out


def test_what_does_not_compare(caplog):
  model = helpers.trained("kn5")
  with pytest.raises(snmjax.Error, match="do not compare"):
    model.compare(kn(**{"text.tokenizer": "chars"}), helpers.TEST)
  with pytest.raises(snmjax.Error, match="line 2"):
    model.compare(model, iter(["w0", None]))
  with pytest.raises(snmjax.Error, match="raw scores"):
    scorers.cache_model().unnormalized().evaluate(helpers.TEST)
  model.compare(kn(**{"text.max_vocab": 5}), helpers.TEST)
  assert "vocabularies differ" in caplog.text
