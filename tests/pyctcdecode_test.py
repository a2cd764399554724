"""Decoding with the real pyctcdecode, which needs an environment with NumPy 1."""

import multiprocessing

import numpy as np
import pytest

import snmjax
from snmjax.tasks import export

pyctcdecode = pytest.importorskip("pyctcdecode")

from snmjax.pyctcdecode import LanguageModel, build_ctcdecoder  # noqa: E402

LABELS = ["", " ", *"abcehmnorst"]
TRAIN = ["the cat sat on the mat", "the cat sat", "a bat sat on a hat"] * 5


def logits_of(heard, meant):
  """Returns frames that favour one spelling a little over another."""
  prob_TxL = np.full((2 * len(heard), len(LABELS)), 1e-3)
  prob_TxL[1::2, 0] = 1
  for at, (first, second) in enumerate(zip(heard, meant, strict=True)):
    prob_TxL[2 * at, LABELS.index(first)] += 0.55
    prob_TxL[2 * at, LABELS.index(second)] += 0.45
  return np.log(prob_TxL / prob_TxL.sum(axis=1, keepdims=True))


HEARD, MEANT = "the mat sat on the cat", "the cat sat on the mat"
LOGITS = logits_of(HEARD, MEANT)


@pytest.fixture(scope="module")
def model():
  return snmjax.train(TRAIN, config="kn5")


@pytest.mark.parametrize(
  ("config", "overrides"),
  [("kn5", {}), ("kn5", {"text.tokenizer": "chars", "order": 9}), ("snm5_skip", {})],
)
def test_the_model_corrects_the_acoustics(config, overrides):
  model = snmjax.train(TRAIN, TRAIN[:3], config, overrides)
  assert build_ctcdecoder(LABELS).decode(LOGITS) == HEARD
  assert build_ctcdecoder(LABELS, model).decode(LOGITS, beam_width=20) == MEANT


def test_a_beam_gains_the_weighted_sentence_score(model):
  decoder = build_ctcdecoder(LABELS, model, alpha=0.7, beta=2.0)
  text, _, _, acoustic, total = decoder.decode_beams(LOGITS)[0]
  want = 0.7 * np.log(10) * model.score(text)[0] + 2.0 * len(text.split())
  assert total - acoustic == pytest.approx(want)


@pytest.mark.parametrize("boundary", [True, False])
def test_beams_equal_those_with_the_real_kenlm(model, tmp_path, boundary):
  pytest.importorskip("kenlm")
  export.write_arpa(model, path := str(tmp_path / "model.arpa"))
  got, want = (
    build(LABELS, path, lm_score_boundary=boundary).decode_beams(
      logits_of("the mat sab on ten cat ", MEANT + " "), beam_prune_logp=-40
    )
    for build in (build_ctcdecoder, pyctcdecode.build_ctcdecoder)
  )
  assert {b[0]: b[4] for b in got} == pytest.approx(
    {b[0]: b[4] for b in want}, abs=1e-4
  )


def test_saving_and_loading(model, tmp_path):
  saved = LanguageModel(model, ["cat", "the"], alpha=0.9)
  saved.save_to_dir(tmp_path)
  loaded = LanguageModel.load_from_dir(tmp_path)
  for word in ("the", "a"):
    assert loaded.score(loaded.get_start_state(), word, True) == saved.score(
      saved.get_start_state(), word, True
    )


def test_a_pool_of_processes(model):
  decoder = build_ctcdecoder(LABELS, model)
  with multiprocessing.get_context("fork").Pool(2) as pool:
    assert decoder.decode_batch(pool, [LOGITS] * 2) == [MEANT] * 2
