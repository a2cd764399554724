"""Perplexity against file size, as models are pruned and quantised.

snmjax experiment --config=pruning --workdir=runs/pruning

Takes 66 CPU seconds. Result: with a tenth of its entries in 8 bits, kn5 gives 157.9 in
1.82 MB, and gated 135.0 in 8.19 MB.
"""

import itertools
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    models=("kn5", "snm5", "gated"),
    keep=(1.0, 0.3, 0.1, 0.03),
    bits=(0, 8),  # 0 leaves the values as they are.
    tiny={"models": ("kn5", "snm5"), "keep": (1.0, 0.5), "bits": (0,)},
    paper={"corpus": ex.BILLION_WORD},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for name, bits, keep in itertools.product(config.models, config.bits, config.keep):
    labels = {"model": f"{name}, {bits} bits" if bits else name, "keep": keep}
    setup = ex.Setup(name, ex.Data.of(config))
    if keep == 1 and not bits:
      yield ex.Cell(labels, measures.perplexity, setup)
    else:
      yield ex.Cell(labels, measures.pruned, setup, keep, bits or None)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["model"], "keep")
  yield results.pivot("Megabytes", ["model"], "keep", "megabytes")
  title = f"Perplexity against file size on {config.corpus}"
  yield ex.Plot("size", title, results, "megabytes", log_x=True)
