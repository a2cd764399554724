"""Sampler, features and cut-off of MaxEnt models (Chen et al., Table 1).

snmjax experiment --config=maxent_samplers --workdir=runs/maxent_samplers

Takes 13 CPU minutes. Result: with n-grams, sampled softmax 161.0 and NCE 165.1; with
skip-grams too, 150.2 and 153.2. Importance sampling diverges.

A cut-off of 2 keeps the links seen at least twice.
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
    features=tuple(papers.MAXENT_FEATURES),
    cutoffs=(2, 3),
    losses=("importance", "nce", "sampled_softmax"),
    tiny={"features": ("n-grams",), "cutoffs": (2,), **papers.TINY_MAXENT},
    paper=papers.MAXENT_PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for features, cutoff, loss in itertools.product(
    config.features, config.cutoffs, config.losses
  ):
    setup = papers.sampled_maxent(features, loss, ex.Data.of(config), cutoff)
    yield ex.Cell(
      {"features": features, "cutoff": cutoff, "model": loss},
      measures.unless_diverged,
      setup,
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "Test perplexity, after the best number of epochs",
    "features",
    "cutoff",
    "model",
    "parameters",
    "test",
    "epochs",
    "outcome",
  )
  runs = results.where(model="importance").rows
  diverged = sum(row["diverged"] for row in runs)
  worsened = sum(row["epochs"] <= 2 for row in runs if not row["diverged"])
  yield ex.Claim(
    "Importance sampling blows up or gets worse after one or two epochs",
    "4 runs of 4 diverge",
    "{} blow up and {} get worse, of {}",
    (diverged, worsened, len(runs)) if runs else (),
    diverged + worsened == len(runs),
  )
  plain, skips = (
    results.where(features=features, cutoff=2) for features in papers.MAXENT_FEATURES
  )
  nce, sampled = plain.values("nce", "sampled_softmax")
  yield ex.Claim(
    "NCE is a little worse than sampled softmax: by under 10%",
    "100.8 against 91.8",
    "{:.1f} against {:.1f}",
    (nce, sampled),
    sampled < nce < 1.1 * sampled,
  )
  more = skips.value(model="sampled_softmax")
  yield ex.Claim(
    "Skip-grams lower the perplexity",
    "91.8 to 83.5",
    "{:.1f} to {:.1f}",
    (sampled, more),
    more < sampled,
  )
  cut = results.value(features="n-grams", cutoff=3, model="sampled_softmax")
  yield ex.Claim(
    "A higher cut-off raises it",
    "91.8 to 103.2",
    "{:.1f} to {:.1f}",
    (sampled, cut),
    cut > sampled,
  )
