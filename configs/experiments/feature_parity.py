"""SNM against MaxEnt on the same features, which both SNM papers leave open.

snmjax experiment --config=feature_parity --workdir=runs/feature_parity

Takes 23 seconds of CPU time (measured on a shared machine). Result: with n-grams, SNM
154.4 and MaxEnt 155.8; with skip-grams too, 150.3 and 152.6.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import errors
from snmjax import experiments as ex
from snmjax.config import get_config as get_model_config
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    features=tuple(papers.MAXENT_FEATURES),
    tiny={"features": ("n-grams",), **papers.TINY_SNM, **papers.TINY_MAXENT},
    paper={"corpus": ex.BILLION_WORD},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  for features in config.features:
    errors.require_choice("features", features, papers.MAXENT_FEATURES)
    name = papers.MAXENT_FEATURES[features]
    same = {"extractors": get_model_config(name).extractors}
    setups = {
      "SNM": ex.Setup("snm5", data, same),
      "SNM, leave-one-out": ex.Setup("snm5_loo", data, same),
      "MaxEnt": ex.Setup(name, data),
    }
    if not same["extractors"]:  # Only n-grams nest, as the exact softmax needs.
      setups["MaxEnt, exact"] = ex.Setup("maxent5_exact", data)
    yield from measures.perplexity_cells(setups, [("SNM", "MaxEnt")], features=features)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "Perplexity and CPU time",
    "features",
    "model",
    "parameters",
    "test",
    "train_seconds",
  )
