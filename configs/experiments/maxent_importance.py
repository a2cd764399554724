"""Importance sampling with more samples (Chen et al., Sections 3.1 and 5.1).

snmjax experiment --config=maxent_importance --workdir=runs/maxent_importance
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
    **papers.MAXENT_DEFAULT,
    samples=(100, 300, 1000),
    tiny={"samples": (100,), **papers.TINY_MAXENT},
    paper=papers.MAXENT_PAPER | {"samples": (100, 500, 2000)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for samples, loss in itertools.product(
    config.samples, ("importance", "sampled_softmax")
  ):
    setup = papers.sampled_maxent(
      "n-grams",
      loss,
      ex.Data.of(config),
      **{"fit.samples": samples, **papers.MAXENT_CUTOFF},
    )
    yield ex.Cell({"samples": samples, "model": loss}, measures.unless_diverged, setup)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "Test perplexity", "samples", "model", "test", "epochs", "outcome"
  )
  counts = [
    sum(row["diverged"] for row in results.where(model=loss).rows)
    for loss in ("importance", "sampled_softmax")
  ]
  runs = len(config.samples)
  yield ex.Claim(
    "With more samples, importance sampling still diverges, and sampled softmax never",
    "diverges after one or two epochs",
    "{} and {} runs of {} diverge",
    (*counts, runs),
    counts == [runs, 0],
  )
