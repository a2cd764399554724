"""SNM against MaxEnt on the same features, which both SNM papers leave open.

snmjax experiment --config=feature_parity --workdir=runs/feature_parity

Takes 6 CPU minutes. Result: with n-grams, SNM 147.4, or 143.0 by leave-one-out, and
MaxEnt 149.9, or 141.4 by the exact softmax. With skip-grams too, SNM 139.9, or 133.6,
and MaxEnt 143.5.

MaxEnt is trained by sampled softmax unless it is marked exact. Both families have the
same links; SNM's parameters also count a sum for each row.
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
