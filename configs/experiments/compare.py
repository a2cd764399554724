"""Every named model on one corpus: perplexity, size and training time.

snmjax experiment --config=compare --workdir=runs/compare

Takes 25 CPU minutes. Result: kn5 141.2, the papers' models 121.4 to 171.1, gated 116.0,
gated_large 86.29 and gated_cache 73.49.

gated_large and gated_cache hold a small network. gated_cache and snm10_skip_sentence
read earlier test sentences, so they do not compare with the rest.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import config as configs
from snmjax import experiments as ex
from snmjax.experiments import measures


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    models=tuple(configs.names()),
    tiny={"models": ("kn5", "snm5", "glm5_paper")},
    paper={"corpus": ex.BILLION_WORD},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for name in config.models:
    yield ex.Cell(
      {"model": name}, measures.perplexity, ex.Setup(name, ex.Data.of(config))
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  ranked = ex.Results(sorted(results.rows, key=lambda row: row["test"]))
  columns = "model", "valid", "test", "parameters", "megabytes", "train_seconds"
  yield ranked.table("Perplexity, size and CPU time", *columns)
  title = f"Perplexity against training time on {config.corpus}"
  yield ex.Plot("time", title, ranked, "train_seconds", log_x=True, scatter=True)
