"""Comparisons that no paper makes."""

import itertools
import re
from typing import Any

from ml_collections import ConfigDict

from snmjax import errors
from snmjax.config import get_config
from snmjax.experiments import measures, papers
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Cells, Setup
from snmjax.experiments.plots import Plot, Report
from snmjax.experiments.reports import Results


def compare_cells(config: ConfigDict) -> Cells:
  for name in config.models:
    yield Cell({"model": name}, measures.perplexity, Setup(name, Data.of(config)))


def compare_report(config: ConfigDict, results: Results) -> Report:
  ranked = Results(sorted(results.rows, key=lambda row: row["test"]))
  columns = "model", "valid", "test", "parameters", "megabytes", "train_seconds"
  yield ranked.table("Perplexity, size and CPU time", *columns)
  title = f"Perplexity against training time on {config.corpus}"
  yield Plot("time", title, ranked, "train_seconds", log_x=True, scatter=True)


def families_cells(config: ConfigDict) -> Cells:
  for corpus in config.corpora:
    setups = {name: Setup(name, Data.of(config, corpus)) for name in config.models}
    yield from measures.perplexity_cells(setups, corpus=corpus)


def families_report(config: ConfigDict, results: Results) -> Report:
  yield results.pivot("Test perplexity", ["model"], "corpus")


def feature_parity_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  for features in config.features:
    errors.require_choice("features", features, papers.MAXENT_FEATURES)
    name = papers.MAXENT_FEATURES[features]
    same = {"extractors": get_config(name).extractors}
    setups = {
      "SNM": Setup("snm5", data, same),
      "SNM, leave-one-out": Setup("snm5_loo", data, same),
      "MaxEnt": Setup(name, data),
    }
    if not same["extractors"]:  # Only n-grams nest, as the exact softmax needs.
      setups["MaxEnt, exact"] = Setup("maxent5_exact", data)
    yield from measures.perplexity_cells(setups, [("SNM", "MaxEnt")], features=features)


def feature_parity_report(config: ConfigDict, results: Results) -> Report:
  title = "Perplexity and CPU time"
  yield results.table(title, "features", "model", "parameters", "test", "train_seconds")


def pruning_cells(config: ConfigDict) -> Cells:
  for name, bits, keep in itertools.product(config.models, config.bits, config.keep):
    labels = {"model": f"{name}, {bits} bits" if bits else name, "keep": keep}
    setup = Setup(name, Data.of(config))
    if keep == 1 and not bits:
      yield Cell(labels, measures.perplexity, setup)
    else:
      yield Cell(labels, measures.pruned, setup, keep, bits or None)


def pruning_report(config: ConfigDict, results: Results) -> Report:
  yield results.pivot("Test perplexity", ["model"], "keep")
  yield results.pivot("Megabytes", ["model"], "keep", "megabytes")
  title = f"Perplexity against file size on {config.corpus}"
  yield Plot("size", title, results, "megabytes", log_x=True)


def _without(name: str, unwanted: str) -> str:
  """Returns a config's tables but those that match a regular expression."""
  tables = re.split(r"[;\n]", get_config(name).tables)
  return ";".join(table for table in tables if not re.search(unwanted, table))


def gated_ablation_cells(config: ConfigDict) -> Cells:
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
      setup = Setup(name, Data.of(config, corpus), overrides)
      yield Cell({"model": label, "corpus": corpus}, measures.perplexity, setup)


def gated_ablation_report(config: ConfigDict, results: Results) -> Report:
  yield results.pivot("Validation perplexity", ["model"], "corpus", "valid")
  yield results.pivot("Test perplexity", ["model"], "corpus")
  yield results.pivot("CPU seconds", ["model"], "corpus", "train_seconds")
