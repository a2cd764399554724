"""The kenlm module's API, by its own promises and beside the real module."""

import copy
import functools
import pickle
import unicodedata

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies

import snmjax
from snmjax import kenlm
from snmjax.formats import stored
from snmjax.tasks import export, prune
from tests import arpa_helpers as arpa
from tests import helpers
from tests.helpers import TEST, TRAIN

FLAGS = [(True, True), (True, False), (False, True), (False, False)]
LINES = [*TEST[:12], "w1 unheard w2 <unk>", "", " w1\tw2  w0\n", "w1 naïve w2"]
SETTINGS = hypothesis.settings(derandomize=True, deadline=None, max_examples=25)
TEXT_SETTINGS = {
  "chars": {"text.tokenizer": "chars"},
  "words": {"text.tokenizer": "words"},
  "lowercase": {"text.lowercase": True},
}


@functools.cache
def wrapped(name):
  if name in TEXT_SETTINGS:
    lines = [*TRAIN, "Café, w1"]
    return kenlm.Model(snmjax.train(lines, config="kn5", overrides=TEXT_SETTINGS[name]))
  if name == "backoff":
    return kenlm.Model(export.as_backoff(helpers.trained("kn5")))
  if name == "packed":
    return kenlm.Model(prune.prune(helpers.trained("kn5"), 0.5, None, 8))
  return kenlm.Model(helpers.trained(name))


@pytest.fixture(
  params=["kn5", "snm5", "backoff", "packed", "snm5_skip", *TEXT_SETTINGS]
)
def model(request):
  return wrapped(request.param)


@pytest.fixture(scope="module")
def real():
  return pytest.importorskip("kenlm")


def stepwise(module, model, words, bos=True):
  """Returns each word's (log10, length, oov), and the state after it."""
  state, scores, states = module.State(), [], []
  (model.BeginSentenceWrite if bos else model.NullContextWrite)(state)
  for word in words:
    after, twin = module.State(), module.State()
    full = model.BaseFullScore(state, word, after)
    assert model.BaseScore(state, word, twin) == full.log_prob and twin == after
    scores.append((full.log_prob, full.ngram_length, full.oov))
    states.append(state := after)
  return scores, states


def assert_same(got, want):
  np.testing.assert_allclose(np.array(list(got)), np.array(list(want)), atol=1e-4)


def test_score_is_the_models_own(model):
  accented = "W1 CAFE\u0301, cafe\u0301,\xa0w2 \u3000"
  lines = [*LINES, accented, " ".join(TRAIN)]
  want = model.model.score(lines)
  assert_same(map(model.score, lines), want)
  assert_same(map(model.score, map(str.encode, lines)), want)
  assert_same([sum(s[0] for s in model.full_scores(line)) for line in lines], want)
  assert model.perplexity("w1 w2") == pytest.approx(
    model.model.evaluate(["w1 w2"]).perplexity
  )


@pytest.mark.parametrize(("bos", "eos"), FLAGS)
def test_every_way_of_scoring_agrees(model, bos, eos):
  lines = [*LINES, "w1 </s> w2", "<s> w1"]
  want = [model.score(line, bos, eos) for line in lines]
  assert_same(model.score_batch(iter(lines), bos, eos), want)
  for line, total in zip(lines, want, strict=True):
    scores, _ = stepwise(kenlm, model, line.split() + ["</s>"] * eos, bos)
    assert_same(model.full_scores(line, bos, eos), scores)
    assert sum(score[0] for score in scores) == pytest.approx(total, abs=1e-4)


def test_a_large_batch():
  model, lines = wrapped("kn5"), [*TRAIN, " ".join(TRAIN), b"w1 \xff"] * 4
  assert_same(model.score_batch(lines), map(model.score, lines))
  assert model.score_batch([]).shape == (0,)


def test_written_marks_stand_for_the_flags(model):
  marked = model.score("<s> w1 w2 </s>", bos=False, eos=False)
  assert marked == pytest.approx(model.score("w1 w2"))


def test_membership(model):
  assert "w1" in model and b"w1" in model and "</s>" in model and "<s>" in model
  assert not any(word in model for word in ["zzz", "<unk>", "", "w1 w2", "ñ"])


def test_states_are_values():
  model = wrapped("kn5")
  (*_, first), (*_, same), (*_, other) = (
    stepwise(kenlm, model, line.split())[1] for line in ("w1 x w0", "w2 y w0", "w0")
  )
  assert first == same and first != other and len({first, same, other}) == 2
  assert (first < other) != (first > other) and first <= same and first != "w0"
  copies = copy.copy(first), copy.deepcopy(first), pickle.loads(pickle.dumps(first))
  model.BaseScore(first, "w1", first)
  assert first != same and copies == (same,) * 3


@SETTINGS
@hypothesis.given(strategies.integers(0, 10**6))
def test_damaged_offsets_stay_in_bounds(seed):
  rng = np.random.default_rng(seed)
  tree, found = stored.flatten(helpers.trained("kn5"))
  found = [array.copy() for array in found]
  for array in found:
    if array.dtype.kind in "iu" and array.itemsize >= 4:
      byte_B = array.reshape(-1).view(np.uint8)
      byte_B[rng.integers(len(byte_B), size=20)] = rng.integers(256, size=20)
  model = kenlm.Model(stored.unflatten(tree, found, snmjax.Model))
  assert len(model.score_batch(TEST)) == len(list(map(model.score, TEST)))


def test_loading(tmp_path):
  path = arpa.written(tmp_path, arpa.SMALL)
  config = kenlm.Config()
  config.load_method = kenlm.LoadMethod.LAZY
  model = kenlm.LanguageModel(path, config)
  assert (model.order, model.path) == (3, bytes(path))
  assert pickle.loads(pickle.dumps(model)).score("a b") == pytest.approx(-0.6)
  assert copy.deepcopy(wrapped("kn5")).score("w1") == wrapped("kn5").score("w1")
  with pytest.raises(OSError, match="no such file"):
    kenlm.Model(tmp_path / "absent")
  with pytest.raises(TypeError):
    model.score(["a", "b"])


@pytest.mark.parametrize("word", ["a\xa0b", unicodedata.normalize("NFD", "café")])
def test_an_arpa_word_is_found_as_the_file_spells_it(tmp_path, word):
  text = arpa.SMALL.replace("1=6", "1=7").replace("-0.6\t", f"-5\t{word}\n-0.6\t")
  model = kenlm.Model(arpa.written(tmp_path, text))
  assert model.score(word, False, False) == pytest.approx(-5)
  assert model.score(f"{word} </s>", False, False) == pytest.approx(-5.9)


def assert_side_by_side(real, ours, theirs, lines):
  assert ours.order == theirs.order
  for line in lines:
    assert ours.perplexity(line) == pytest.approx(theirs.perplexity(line), rel=1e-4)
    assert [w in ours for w in line.split()] == [w in theirs for w in line.split()]
    for bos, eos in FLAGS:
      assert_same([ours.score(line, bos, eos)], [theirs.score(line, bos, eos)])
      assert_same(ours.full_scores(line, bos, eos), theirs.full_scores(line, bos, eos))
  words = " ".join(lines).split()
  got, our_states = stepwise(kenlm, ours, words)
  want, their_states = stepwise(real, theirs, words)
  assert_same(got, want)
  return our_states, their_states


@pytest.mark.parametrize("name", ["kn5", "snm5"])
def test_our_models_beside_the_real_module(real, tmp_path, name):
  export.write_arpa(helpers.trained(name), path := str(tmp_path / "model.arpa"))
  theirs, lines = real.Model(path), [*LINES, "w1 </s> w2 w0 </s>"]
  assert (repr(kenlm.Model(path)), kenlm.Model(path).path) == (
    repr(theirs),
    theirs.path,
  )
  for ours in (wrapped(name), kenlm.Model(path)):
    states = assert_side_by_side(real, ours, theirs, lines)
    ours_merged, theirs_merged = ([*map(each.index, each)] for each in states)
    assert ours_merged == theirs_merged


@SETTINGS
@hypothesis.given(strategies.integers(0, 10**6), strategies.integers(2, 3))
def test_pruned_files_beside_the_real_module(real, tmp_path_factory, seed, order):
  entries = arpa.random_entries(seed, order, closed=True)
  path = arpa.written(tmp_path_factory.getbasetemp(), arpa.text_of(entries, order))
  try:
    theirs = real.Model(str(path))
  except OSError:  # KenLM has room for only so many missing suffixes.
    hypothesis.reject()
  assert_side_by_side(real, kenlm.Model(path), theirs, arpa.random_sentences(seed, 20))


def test_the_real_modules_names_exist(real):
  for name in {name for name in dir(real) if name[0].isupper()}:
    assert name in kenlm.__all__
    for attribute in dir(getattr(real, name)):
      assert attribute.startswith("_") or hasattr(
        wrapped("kn5") if "Model" in name else getattr(kenlm, name), attribute
      )
  assert repr(kenlm.FullScoreReturn(-1.0, 2, False)) == repr(
    real.FullScoreReturn(-1.0, 2, False)
  )
  for option in ("load_method", "show_progress", "arpa_complain"):
    assert getattr(kenlm.Config(), option) == getattr(real.Config(), option)
