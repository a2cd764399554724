"""Writing ARPA files, exactly and by approximation."""

import dataclasses

import numpy as np
import pytest

import snmjax
from snmjax.cli import main
from snmjax.formats.arpa import writing
from snmjax.models import base
from snmjax.tasks import export
from snmjax.tasks.export_fit import Settings
from tests import arpa_helpers as arpa
from tests import helpers
from tests.helpers import TEST, TRAIN

LINES = [*TEST, "w1 unheard w2", ""]


@dataclasses.dataclass(frozen=True)
class Opaque(base.Scorer):
  """Hides a model's family and tables."""

  inner: base.Scorer

  def score_batch(self, text, span):
    return self.inner.score_batch(text, span)

  def distribution(self, text):
    return self.inner.distribution(text)

  def describe(self):
    return {}


def opaque(model):
  return dataclasses.replace(model, scorer=Opaque(model.scorer))


@pytest.mark.parametrize("name", ["kn5", "snm5"])
def test_the_text_scores_as_the_model_does(tmp_path, name, monkeypatch):
  monkeypatch.setattr(writing, "_CHUNK_LINKS", 50)
  model = helpers.trained(name)
  export.write_arpa(model, tmp_path / "model.arpa")
  entries = arpa.entries_of((tmp_path / "model.arpa").read_text())
  got = [arpa.sentence_score(entries, 5, line) for line in LINES]
  np.testing.assert_allclose(got, model.score(LINES), atol=1e-4)
  rank = {ngram[0]: at for at, ngram in enumerate(entries) if len(ngram) == 1}
  assert list(entries) == sorted(entries, key=lambda g: (len(g), [*map(rank.get, g)]))


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz", ".zst"])
def test_we_and_kenlm_read_it_back(tmp_path, suffix):
  model, path = helpers.trained("kn5"), tmp_path / f"model.arpa{suffix}"
  export.write_arpa(model, path)
  assert path.read_bytes().startswith(b"\\data\\") == (not suffix)
  want = model.score(LINES)
  np.testing.assert_allclose(snmjax.load(path).score(LINES), want, atol=1e-4)
  if not suffix:
    real = pytest.importorskip("kenlm").Model(str(path))
    np.testing.assert_allclose([*map(real.score, LINES)], want, atol=1e-4)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_an_arpa_file_keeps_its_values(tmp_path, order):
  entries = arpa.random_entries(order, order, closed=True)
  model = snmjax.load(arpa.written(tmp_path, arpa.text_of(entries, order)))
  export.write_arpa(model, tmp_path / "again.arpa")
  again = arpa.entries_of((tmp_path / "again.arpa").read_text())
  for ngram, (prob, backoff) in entries.items():
    is_context = len(ngram) < order and ngram[-1] != "</s>"
    want = -99 if ngram == ("<s>",) else prob, backoff * is_context
    assert again[ngram] == pytest.approx(want, abs=1e-6)


@pytest.mark.parametrize("lines", [["a"], ["é " + "long" * 50] * 3])
def test_tiny_models(tmp_path, lines):
  model = snmjax.train(lines, config="kn5")
  export.write_arpa(model, tmp_path / "model.arpa")
  got = snmjax.load(tmp_path / "model.arpa").score([*lines, "b"])
  np.testing.assert_allclose(got, model.score([*lines, "b"]), atol=1e-5)


def test_a_hidden_backoff_model_is_recovered_from_its_text():
  model = helpers.trained("kn5")
  fitted = export.as_backoff(opaque(model), TRAIN, Settings(contexts=50))
  np.testing.assert_allclose(fitted.score(LINES), model.score(LINES), atol=1e-3)


def test_a_hidden_backoff_model_is_recovered_by_search():
  model = snmjax.train(TRAIN, config="kn5", overrides={"order": 2})
  fitted = export.as_backoff(opaque(model), settings=Settings(threshold=0))
  np.testing.assert_allclose(fitted.score(LINES), model.score(LINES), atol=1e-3)


def test_an_approximation_says_so_and_sums_to_one(tmp_path, caplog):
  model = helpers.trained("snm5_skip")
  fitted = export.as_backoff(model, settings=Settings(order=3, contexts=200))
  assert "approximation" in caplog.text
  for line in TEST:
    assert fitted.next_probs(line).sum() == pytest.approx(1, abs=1e-4)
  ratio = fitted.evaluate(TEST).perplexity / model.evaluate(TEST).perplexity
  assert 0.9 < ratio < 1.1
  export.write_arpa(fitted, tmp_path / "model.arpa")
  entries = arpa.entries_of((tmp_path / "model.arpa").read_text())
  assert all(g[1:] in entries and g[:-1] in entries for g in entries if len(g) > 1)


def test_the_command(tmp_path, capsysbinary):
  helpers.trained("kn5").save(path := tmp_path / "model.snm")
  for target in ("-", tmp_path / "model.arpa"):
    assert main.main(["export", f"--model={path}", f"--arpa={target}"]) == 0
  assert capsysbinary.readouterr().out == (tmp_path / "model.arpa").read_bytes()
  for flags, message in [
    ([], b"needs --arpa"),
    ([f"--arpa={path}"], b"also an input"),
    (["--arpa=-", "--order=0"], b"--order is 0"),
    (["--arpa=-", "--threshold=nan"], b"--threshold is nan"),
  ]:
    assert main.main(["export", f"--model={path}", *flags]) == 1
    assert message in capsysbinary.readouterr().err
