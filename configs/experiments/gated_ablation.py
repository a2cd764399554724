"""What each part of the gated SNM is worth, added one at a time.

snmjax experiment --config=gated_ablation --workdir=runs/gated_ablation

The default scale uses the first 300,000 words of each corpus, and trains the network
for two epochs. `--config.scale=paper` uses all the text and the named configs' epochs.

Takes 8 CPU minutes. Result: on PTB, Kneser-Ney gives 189.1, gated 152.2, gated_large
124.3 and gated_cache 102.4.
"""

import re
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

import snmjax
from snmjax import experiments as ex
from snmjax.experiments import measures


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpora=("ptb", "sotu"),
    train_words=300_000,
    valid_words=40_000,
    epochs=2,
    steps=tuple(range(8)),
    tiny={"corpora": ("ptb",), "steps": (0, 1, 4), "epochs": 1},
    paper={
      "train_words": 0,
      "valid_words": 0,
      "epochs": snmjax.get_config("gated_large").network.epochs,
    },
  )


def _without(name: str, unwanted: str) -> str:
  """Returns a config's tables but those that match a regular expression."""
  tables = re.split(r"[;\n]", snmjax.get_config(name).tables)
  return ";".join(table for table in tables if not re.search(unwanted, table))


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  network = {"network.epochs": config.epochs}
  steps: list[tuple[str, str, dict[str, Any]]] = [
    ("Kneser-Ney", "kn5", {}),
    ("gated n-grams", "gated", {"tables": ""}),
    ("+ skips", "gated", {"tables": _without("gated", "@|>|line")}),
    ("+ classes", "gated", {"tables": _without("gated", "line")}),
    ("+ the line so far: gated", "gated", {}),
    ("gated_large's tables, with no network", "gated_large", {"network.epochs": 0}),
    ("+ the network: gated_large", "gated_large", network),
    ("+ caches: gated_cache", "gated_cache", network),
  ]
  for corpus in config.corpora:
    for label, name, overrides in map(steps.__getitem__, config.steps):
      setup = ex.Setup(name, ex.Data.of(config, corpus), overrides)
      yield ex.Cell({"model": label, "corpus": corpus}, measures.perplexity, setup)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Validation perplexity", ["model"], "corpus", "valid")
  yield results.pivot("Test perplexity", ["model"], "corpus")
  yield results.pivot("CPU seconds", ["model"], "corpus", "train_seconds")
