"""Decoding with the real pyctcdecode, which needs an environment with NumPy 1."""

import multiprocessing
import pathlib
import runpy
import types

import numpy as np
import pytest

import snmjax
from snmjax.cli import main
from snmjax.tasks import export

pyctcdecode = pytest.importorskip("pyctcdecode")

from snmjax.pyctcdecode import LanguageModel, build_ctcdecoder  # noqa: E402

COMPAT = pathlib.Path(__file__).parents[1] / "compat"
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


def beams(decoder):
  found = decoder.decode_beams(LOGITS, beam_prune_logp=-40)
  return {beam[0]: beam[4] for beam in found}


@pytest.fixture
def compat(monkeypatch):
  """Returns a function that makes pyctcdecode's `kenlm` the one in compat/."""
  module = types.SimpleNamespace(
    **runpy.run_path(str(COMPAT / "kenlm" / "__init__.py"))
  )

  def install():
    for user in (pyctcdecode.decoder, pyctcdecode.language_model):
      monkeypatch.setattr(user, "kenlm", module, raising=False)

  return install


@pytest.mark.parametrize("flags", ["probing", "-v -q 8 -a 9 trie"])
def test_compat_gives_the_real_modules_beams_from_a_binary(
  model, compat, flags, tmp_path
):
  pytest.importorskip("kenlm")
  model.save(source := str(tmp_path / "model.snm"))
  assert not main.main(["build_binary", *flags.split(), source, f"{source}.bin"])
  theirs = pyctcdecode.build_ctcdecoder(LABELS, f"{source}.bin")
  want = beams(theirs)
  theirs.save_to_dir(tmp_path)
  ours = LanguageModel.load_from_dir(tmp_path / "language_model")
  assert beams(pyctcdecode.BeamSearchDecoderCTC(theirs._alphabet, ours)) == want
  compat()
  assert beams(pyctcdecode.build_ctcdecoder(LABELS, f"{source}.bin")) == want
  assert beams(pyctcdecode.BeamSearchDecoderCTC.load_from_dir(tmp_path)) == want


@pytest.mark.parametrize("config", ["kn5", "gated_fast"])
def test_pyctcdecode_loads_our_folder(compat, config, tmp_path):
  ours = build_ctcdecoder(LABELS, snmjax.train(TRAIN, TRAIN[:3], config), alpha=0.9)
  ours.save_to_dir(tmp_path)
  if config == "kn5":
    pytest.importorskip("kenlm")
  else:
    compat()
  theirs = pyctcdecode.BeamSearchDecoderCTC.load_from_dir(tmp_path)
  assert beams(theirs) == pytest.approx(beams(ours), abs=1e-4)
  assert theirs.decode(LOGITS) == MEANT


def test_a_folder_loads_the_model_file_that_it_holds_now(model, tmp_path):
  def order():
    return LanguageModel.load_from_dir(tmp_path).order

  LanguageModel(model).save_to_dir(tmp_path)
  other = snmjax.train(TRAIN, config="kn5", overrides={"order": 2})
  other.save(tmp_path / "model.bin")
  assert order() == 2
  (tmp_path / "model.bin").rename(tmp_path / "model.snm")  # As folders once were.
  assert order() == 2
  LanguageModel(model).save_to_dir(tmp_path)
  assert order() == 5
  (tmp_path / "other.arpa").touch()
  with pytest.raises(snmjax.Error, match="holds 2 model files"):
    order()


def test_a_pool_of_processes(model):
  decoder = build_ctcdecoder(LABELS, model)
  with multiprocessing.get_context("fork").Pool(2) as pool:
    assert decoder.decode_batch(pool, [LOGITS] * 2) == [MEANT] * 2
