"""Models of a caller's own token ids."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import snmjax
from snmjax import TokenIds
from snmjax.tasks.walk import Walker
from snmjax.text import token_ids
from tests import helpers

SIZE, EOS = 45, 42  # Ids 40, 41, 43 and 44 are never seen.
TRAIN, VALID, TEST = (
  [[int(word[1:]) for word in line.split()] for line in lines]
  for lines in (helpers.TRAIN, helpers.VALID, helpers.TEST)
)
FLAT = np.array([token for row in TEST for token in [*row, EOS]], np.uint16)


def ids(sequences, **options):
  return TokenIds(sequences, vocab_size=SIZE, eos_id=EOS, **options)


@functools.cache
def trained(config="kn5"):
  return snmjax.train(ids(TRAIN), ids(VALID), config)


def assert_keeps_ids(model):
  assert model.vocabulary == ["</s>" if i == EOS else str(i) for i in range(SIZE)]
  row, log10_prob = [*TEST[0], 0, 1, 44], 0
  for at, token in enumerate([*row, EOS]):
    prob_V = model.next_probs(row[:at])
    assert prob_V.shape == (SIZE,) and prob_V.min() > 0
    assert_allclose(prob_V.sum(), 1, atol=1e-5)
    log10_prob += np.log10(prob_V[token])
  assert_allclose(model.score(ids([row])), [log10_prob], atol=1e-4)


@pytest.mark.parametrize("config", ["kn5", "katz5", "class3", "gated"])
def test_the_ids_stay_the_callers(config, tmp_path):
  trained(config).save(tmp_path / "model.snm")
  assert_keeps_ids(model := snmjax.load(tmp_path / "model.snm"))
  result = model.evaluate(ids(TEST))
  assert (result.events, result.oov) == (len(FLAT), 0)
  assert result.perplexity < 0.6 * SIZE


def test_they_stay_through_the_tasks():
  assert_keeps_ids(snmjax.mix([trained(), trained("katz5")], ids(VALID)))
  assert_keeps_ids(snmjax.prune(trained(), keep=0.5))
  assert_keeps_ids(updated := snmjax.update(trained(), ids(TEST)))
  both = snmjax.train([ids(TRAIN), ids(TEST)], config="kn5")
  assert_allclose(updated.score(ids(VALID)), both.score(ids(VALID)), atol=1e-4)


@pytest.mark.parametrize("eos_id", [0, 1, 2, 41])
def test_equals_the_model_of_the_same_text(eos_id):
  """With one id to spare, as <unk> is, the two vocabularies are the same size."""
  train, test = (
    TokenIds([[t + (t >= eos_id) for t in row] for row in rows], 42, eos_id)
    for rows in (TRAIN, TEST)
  )
  model = snmjax.train(
    [*helpers.TRAIN, " ".join(f"w{i}" for i in range(40))], None, "kn5"
  )
  extra = TokenIds([[t + (t >= eos_id) for t in range(40)]], 42, eos_id)
  found = snmjax.train([train, extra], config="kn5").score_tokens(test)
  assert_allclose(found, model.score_tokens(helpers.TEST), atol=1e-5)


@pytest.mark.parametrize("block", [7, 1 << 18])
def test_every_form_reads_alike(block, tmp_path, monkeypatch):
  monkeypatch.setattr(token_ids, "_BLOCK_TOKENS", block)
  monkeypatch.setattr(token_ids, "_GROUP", 3)
  np.save(tmp_path / "ids.npy", FLAT)
  FLAT.tofile(tmp_path / "ids.bin")
  padded = np.array([row + [-1] * (20 - len(row)) for row in TEST])
  expected = trained().score(ids(TEST))
  assert len(expected) == len(TEST)
  for form in (
    ids(iter(row) for row in TEST),
    ids([[*row, EOS] for row in TEST]),
    ids(padded, pad_id=-1),
    ids(np.where(padded < 0, EOS, padded), pad_id=EOS),
    ids(FLAT),
    ids(FLAT[:-1]),
    ids(tmp_path / "ids.npy"),
    ids(str(tmp_path / "ids.bin"), dtype="uint16"),
    [" ".join(map(str, row)) for row in TEST],
  ):
    assert_array_equal(trained().score(form), expected)


def test_an_empty_sequence_is_a_blank_line():
  assert trained().tokens(ids([[3, 0], [], [1]])) == ["3", "0", "</s>", "1", "</s>"]
  assert len(trained().score(ids([[3], [], [1]]))) == 3


def test_an_arpa_file_has_the_same_scores(tmp_path):
  snmjax.write_arpa(trained(), tmp_path / "ids.arpa")
  lines = [" ".join(map(str, row)) for row in [*TEST, [1, 0, 44]]]
  found = snmjax.load(tmp_path / "ids.arpa").score(lines)
  assert_allclose(found, trained().score(lines), atol=1e-4)


def used_twice():
  once = ids(iter(TEST))
  trained().evaluate(once), trained().evaluate(once)


@pytest.mark.parametrize(
  ("mistake", "message"),
  [
    (lambda: trained().score(ids([[1], [SIZE]])), "sequence 2: the id 45 is out"),
    (lambda: trained().score(ids([[-1]])), "the id -1 is out.*pad_id"),
    (lambda: trained().score(ids([[2**32 + 1]])), "the id 4294967297 is out"),
    (lambda: trained().score(ids(np.array([1, 2, 99]))), "place 2: the id 99"),
    (lambda: trained().score(ids([[1, EOS, 2]])), "stands before its end"),
    (lambda: trained().score(ids([[1.5]])), "not a sequence of integers"),
    (lambda: trained().score(ids([1, 2])), "list of lists"),
    (lambda: trained().score(ids(["a b"])), "not a sequence of integers"),
    (lambda: trained().score(ids(np.ones(3))), "of float64"),
    (lambda: trained().score(["3 cat"]), "'cat' is not one of this model's token ids"),
    (lambda: trained().explain("3", "cat"), "not one of this model's token ids"),
    (lambda: trained().score(TokenIds([[1]], SIZE, 0)), "the model's are 45 and 42"),
    (lambda: helpers.trained("kn5").score(ids(TEST)), "ids of its own vocabulary"),
    (lambda: snmjax.update(helpers.trained("kn5"), ids(TEST)), "its own vocabulary"),
    (lambda: snmjax.mix([trained(), helpers.trained("kn5")], ["1"]), "mixes only"),
    (lambda: snmjax.train(ids([]), config="kn5"), "empty"),
    (lambda: snmjax.train(ids(TEST), None, "kn5", {"text.min_count": 2}), "min_count"),
    (lambda: TokenIds(TEST, SIZE, SIZE), "eos_id is 45"),
    (lambda: TokenIds(TEST, 4.5, 0), "vocab_size is 4.5"),
    (lambda: ids(3), "must be sequences"),
    (lambda: ids("missing.npy"), "Check the path"),
    (lambda: ids(__file__), "dtype="),
    (lambda: Walker(trained()), "is of token ids"),
    (used_twice, "used up"),
  ],
)
def test_mistakes_are_named(mistake, message):
  with pytest.raises(snmjax.Error, match=message):
    mistake()


def test_bare_ids_are_pointed_to_token_ids():
  with pytest.raises(snmjax.Error, match=r"use snmjax\.TokenIds"):
    snmjax.train([[1, 2], [3]], config="kn5")
