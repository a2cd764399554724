"""BLEU with PLRE in place of modified Kneser-Ney (Parikh et al., Table 4).

snmjax experiment --config=plre_bleu --workdir=runs/plre_bleu \\
  --config.data_dir=DIR

Takes 21 CPU seconds. Result: BLEU 34.02 with int-MKN and 34.10 with PLRE, which is
within the noise.

data_dir holds nbest/mt/ with lm_train.txt, nbest.txt (from Moses) and reference.txt.
The paper decodes; this reranks. As there, each model takes the place and the weight of
the decoder's own, and nothing is tuned. The paper repeats this for ten sets of weights;
this has one set, and resamples the sentences. For other lists, set feature and weight.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import ensembles, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="nbest/mt",
    order=4,
    feature="LM0",  # The decoder's model,
    weight=0.0864889,  # and its weight.
    tiny={"order": 3},
    paper=papers.PLRE_PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  yield ex.Cell(
    {"order": config.order},
    ensembles.change_of_bleu,
    list(ensembles.pair(data, config.order).values()),
    data.lists(),
    config.feature,
    config.weight,
  )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield ex.Table(
    "BLEU of the first hypotheses, with int-MKN (the baseline) and with PLRE, and the "
    "change between the last two with a paired 95% interval",
    results.rows,
  )
  keys = "baseline", "bleu", "change", "change_low", "change_high"
  *_, low, high = found = list(map(results.value, keys))
  yield ex.Claim(
    "PLRE in place of int-MKN raises BLEU",
    "17.63 to 17.79, +0.16",
    "{:.2f} to {:.2f}, {:+.2f} ({:+.2f} to {:+.2f})",
    found,
    low > 0,
    is_noise=low <= 0 <= high,
  )
