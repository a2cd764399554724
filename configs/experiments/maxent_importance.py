"""Importance sampling with more samples (Chen et al., Sections 3.1 and 5.1).

snmjax experiment --config=maxent_importance --workdir=runs/maxent_importance

Takes 5 CPU minutes. Result: it diverges with 100 and 500 samples, and gives 213.0 with
2,000, against sampled softmax's 193.5. With 100 samples and a far lower learning rate
it does not diverge, but gives 292.3.

The default trains on a third of the text, since the cost grows with the samples. Both
losses take sampled softmax's learning rate, so importance sampling is also run with the
fewest samples at `slower_rates`.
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
    train_words=300_000,
    valid_words=33_000,
    test_words=40_000,
    min_count=2,  # <unk> is then as frequent in training as in the test.
    samples=(100, 500, 2000),
    slower_rates=(1.0, 0.25),
    tiny={"samples": (100,), "slower_rates": (1.0,), **papers.TINY_MAXENT},
    paper=papers.MAXENT_PAPER | {"slower_rates": (0.01,)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  def cell(name: str, loss: str, samples: int, **more: float) -> ex.Cell:
    more["fit.samples"] = samples
    setup = papers.sampled_maxent("n-grams", loss, ex.Data.of(config), 2, **more)
    return ex.Cell({"samples": samples, "model": name}, measures.unless_diverged, setup)

  for samples, loss in itertools.product(
    config.samples, ("importance", "sampled_softmax")
  ):
    yield cell(loss, loss, samples)
  for rate in config.slower_rates if config.samples else ():
    name, slower = f"importance, learning rate {rate:g}", {"fit.learning_rate": rate}
    yield cell(name, "importance", min(config.samples), **slower)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "Test perplexity", "samples", "model", "test", "epochs", "outcome"
  )
  for samples in sorted({min(config.samples), max(config.samples)}):
    own = results.where(samples=samples)
    importance, sampled = own.values("importance", "sampled_softmax")
    blew_up = own.value("diverged", model="importance") == 1
    yield ex.Claim(
      f"With {samples:,} samples, sampled softmax beats importance sampling",
      "it converges, and the other "
      + ("does too, but higher" if samples > 1000 else "diverges"),
      "{:.1f} against " + ("divergence" if blew_up else "{:.1f}"),
      (sampled,) if blew_up else (sampled, importance),
      blew_up or sampled < importance,
    )
