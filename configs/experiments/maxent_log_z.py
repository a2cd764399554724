"""How far the normaliser of a MaxEnt model varies (Chen et al., Section 5.1).

snmjax experiment --config=maxent_log_z --workdir=runs/maxent_log_z

Takes 6 CPU minutes. Result: with n-grams, the variance of ln Z is 0.11 by NCE and 1.26
by sampled softmax.

Z is measured on the valid text. The models are among those of maxent_samplers, so with
its --cache there is nothing to train.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers

_LOSSES = "nce", "sampled_softmax"


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    features=tuple(papers.MAXENT_FEATURES),
    tiny={"features": ("n-grams",), **papers.TINY_MAXENT},
    paper=papers.MAXENT_PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for features in config.features:
    setups = {
      loss: papers.sampled_maxent(features, loss, ex.Data.of(config))
      for loss in _LOSSES
    }
    yield from measures.perplexity_cells(setups, features=features)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "ln Z", "features", "model", "log_z_mean", "log_z_variance", "test"
  )
  for features in config.features:
    nce, sampled = results.where(features=features).values(
      *_LOSSES, metric="log_z_variance"
    )
    yield ex.Claim(
      f"With {features}, ln Z has under half the variance by NCE as by sampled softmax",
      "much smaller",
      "{:.3f} against {:.3f}",
      (nce, sampled),
      nce < sampled / 2,
    )
