"""Table size, epochs and meta-features (Chelba and Pereira, Tables 1 and 2).

snmjax experiment --config=multinomial_meta --workdir=runs/multinomial_meta

Takes 16 CPU minutes. Result: the 5-gram gives 171.2 unadjusted, 147.6 unlexicalised,
and 146.6 lexicalised after one epoch.

The default leaves out the paper's largest table.
"""

import itertools
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures

_PUBLISHED = {
  "snm5": (
    "69.6 against 71.4",
    "73.9 against 69.6",
    "71.4 to 78.7",
    "69.6 against 69.6",
  ),
  "snm10_skip": (
    "50.9 against 52.2",
    "56.1 against 50.9",
    "52.2 to 54.3",
    "51.0 against 50.9",
  ),
}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    valid_words=33_000,
    models=("snm5", "snm10_skip"),
    sets=("lexicalized", "feature_only", "unlexicalized"),
    table_sizes=(200_000, 20_000_000),
    epochs=(1, 5),
    tiny={"models": ("snm5",), "table_sizes": (200_000,), "epochs": (5,)},
    paper={
      "corpus": ex.BILLION_WORD,
      "valid_words": 33_000,
      "table_sizes": (200_000, 20_000_000, 200_000_000),
    },
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  for name in config.models:
    unadjusted = ex.Setup(name, data, {"meta.set": "none"})
    yield ex.Cell(
      {"model": name, "set": "none", "table_size": 0, "epochs": 0},
      measures.perplexity,
      unadjusted,
    )
    for size, meta, epochs in itertools.product(
      config.table_sizes, config.sets, config.epochs
    ):
      labels = {"model": name, "set": meta, "table_size": size, "epochs": epochs}
      overrides = {"meta.set": meta, "meta.table_size": size, "fit.epochs": epochs}
      yield ex.Cell(labels, measures.perplexity, ex.Setup(name, data, overrides))


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  down = ["model", "table_size", "epochs"]
  yield results.pivot("Test perplexity", down, "set")
  yield results.pivot("Non-zero weights", down, "set", "meta_feature_weights")
  sizes = config.table_sizes or (0,)
  for name, (best, feature, overfit, hashed) in _PUBLISHED.items():
    large = results.where(model=name, table_size=max(sizes))
    plain, alone, lexical = (
      large.value(set=meta, epochs=5)
      for meta in ("unlexicalized", "feature_only", "lexicalized")
    )
    words = large.value("train_words", set="unlexicalized", epochs=5)
    share = 100 * config.valid_words / words
    once = large.value(set="lexicalized", epochs=1)
    yield ex.Claim(
      f"{name}: unlexicalised meta-features do as well as lexicalised ones",
      best,
      "{:.1f} against {:.1f}",
      (plain, min(once, lexical)),
      plain <= min(once, lexical),
      "The likely cause, which no cell tests: lexicalised weights learn words from the "
      f"held-out text. It is {share:.2g}% as long as the training text here, and "
      "0.004% in the paper.",
    )
    yield ex.Claim(
      f"{name}: feature-only meta-features are worse",
      feature,
      "{:.1f} against {:.1f}",
      (alone, plain),
      alone > plain,
    )
    yield ex.Claim(
      f"{name}: lexicalised meta-features overfit from epoch 1 to 5",
      overfit,
      "{:.1f} to {:.1f}",
      (once, lexical),
      lexical > once,
    )
    small = results.value(
      model=name, table_size=min(sizes), set="unlexicalized", epochs=5
    )
    if len(set(sizes)) == 1:
      continue
    yield ex.Claim(
      f"{name}: the smallest table costs the unlexicalised model under 1%",
      hashed,
      "{:.1f} against {:.1f}",
      (small, plain),
      small < 1.01 * plain,
    )
