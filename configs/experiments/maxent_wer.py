"""Word error rate after rescoring with MaxEnt models (Chen et al., Table 2).

snmjax experiment --config=maxent_wer --workdir=runs/maxent_wer \\
  --config.data_dir=DIR

Takes 15 seconds of CPU time (measured on a shared machine). Result: WER 13.35 with KN5
and 13.41 with skip-gram MaxEnt too, which is within noise.

data_dir holds nbest/asr/ with lm_train.txt, nbest.tsv and reference.tsv, in the forms
that `snmjax rescore` reads. Each MaxEnt model is a feature beside KN5, and NCE's scores
are not normalised. Half of the lists tune the weights; the figures are of the others.
"""

import itertools
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="nbest/asr",
    epochs=2,
    features=tuple(papers.MAXENT_FEATURES),
    tiny={"features": ("n-grams",), "epochs": 1},
    paper={"epochs": 40, "model.text.max_vocab": 245_000},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  kn, lists = ex.Setup("kn5", data), data.lists()
  yield ex.Cell({"model": "KN5"}, measures.rescored, [kn], lists)
  # With this much patience, no text is set aside to find when to stop.
  more = {
    "fit.epochs": config.epochs,
    "fit.patience": config.epochs,
  }
  for features, loss in itertools.product(config.features, ("nce", "sampled_softmax")):
    setup = papers.sampled_maxent(features, loss, data, **more)
    yield ex.Cell(
      {"model": f"{loss}, {features}"},
      measures.rescored,
      [kn, setup],
      lists,
      loss == "nce",
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "WER, and its change from the first hypotheses with a 95% interval",
    "model",
    "first",
    "wer",
    "change",
    "change_low",
    "change_high",
  )
  kn, nce, sampled = results.values(
    "KN5", "nce, skip-grams too", "sampled_softmax, skip-grams too", metric="wer"
  )
  noise = "The lists are few, and every difference here is within their noise."
  yield ex.Claim(
    "MaxEnt with skip-grams lowers the 5-gram's WER",
    "20.72 to 20.29",
    "{:.2f} to {:.2f}",
    (kn, sampled),
    sampled < kn,
    noise,
  )
  yield ex.Claim(
    "Unnormalised NCE is within 0.1 of normalised sampled softmax, or better",
    "20.31 against 20.29",
    "{:.2f} against {:.2f}",
    (nce, sampled),
    nce < sampled + 0.1,
    noise,
  )
