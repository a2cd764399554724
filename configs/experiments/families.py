"""One model of each family on several corpora, which no paper compares.

snmjax experiment --config=families --workdir=runs/families

Takes 6 CPU minutes. Result: gated is best on both, with 115.5 against kn5's 140.8 on
ptb, and 83.51 against 102.8 on sotu.

To add corpora, put their folders in data_dir and list them in corpora.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    min_count=2,  # <unk> is then as frequent in training as in the test.
    corpora=("ptb", "sotu"),
    models=("kn5", "class3", "snm5", "snm10_skip", "glm5", "plre3", "maxent5", "gated"),
    tiny={"models": ("kn5", "snm5")},
    paper={"corpora": ("ptb", "sotu", ex.BILLION_WORD)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus in config.corpora:
    setups = {
      name: ex.Setup(name, ex.Data.of(config, corpus)) for name in config.models
    }
    yield from measures.perplexity_cells(setups, corpus=corpus)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["model"], "corpus")
