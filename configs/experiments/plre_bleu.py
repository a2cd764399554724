"""BLEU with PLRE in place of modified Kneser-Ney (Parikh et al., Table 4).

snmjax experiment --config=plre_bleu --workdir=runs/plre_bleu \\
  --config.data_dir=DIR

Takes 21 seconds of CPU time (measured on a shared machine). Result: BLEU 34.02 with
int-MKN and 34.10 with PLRE.

data_dir holds nbest/mt/ with lm_train.txt, nbest.txt (from Moses) and reference.txt.
The paper decodes; this reranks. As there, each model takes the place and the weight of
the decoder's own, and nothing is tuned.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="nbest/mt",
    order=4,
    feature="LM0",  # The decoder's model,
    weight=0.0864889,  # and its weight.
    tiny={"order": 3},
    paper={"min_count": 2, "model.nmf.beta": 1.0},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  for name, setup in papers.kn_and_plre(data, config.order).items():
    yield ex.Cell(
      {"model": name},
      measures.substituted,
      setup,
      data.lists(),
      config.feature,
      config.weight,
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "BLEU, and its change from the first hypotheses with a 95% interval",
    "model",
    "first",
    "bleu",
    "change",
    "change_low",
    "change_high",
  )
  kn, plre = results.values("int-MKN", "PLRE", metric="bleu")
  yield ex.Claim(
    "PLRE in place of int-MKN raises BLEU",
    "17.63 to 17.79",
    "{:.2f} to {:.2f}",
    (kn, plre),
    plre > kn,
    "The difference is within the noise of these lists.",
  )
