"""Corpus tags against pooled text (Chelba and Pereira, Tables 3 to 5).

snmjax experiment --config=multinomial_tags --workdir=runs/multinomial_tags \\
  --config.data_dir=DIR

Takes 6 CPU minutes. Result: tags take the unlexicalised 5-gram from 288.5 to 277.1, and
the lexicalised one from 262.6 to 257.6.

data_dir holds brown/: one text file for each source, and valid and test texts (named
like news.valid.txt) that most sources are unlike. The default is the Brown corpus by
genre, tested on news. For the paper's scale, burmese/ holds web.txt and target.txt.
The paper does not list its skip-5-gram's features; these skip up to three words.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.errors import Error
from snmjax.experiments import measures

_SKIPS = (
  "skip_ngram_extractor { max_context_words: 2 max_remote_words: 1 max_skip_length: 3 }"
)
_FEATURES = {"5-gram": "", "skip-5-gram": _SKIPS}
_PUBLISHED = {  # After one epoch.
  ("5-gram", "unlexicalized"): "569 to 447",
  ("5-gram", "lexicalized"): "352 to 323",
  ("skip-5-gram", "unlexicalized"): "496 to 405",
  ("skip-5-gram", "lexicalized"): "328 to 302",
}
_SOURCES = {
  "pooled": {},
  "tagged": {"tag_sources": True, "keep_pooled": False},
  "tagged and pooled": {"tag_sources": True},
}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="brown",
    min_count=2,
    sets=("unlexicalized", "lexicalized"),
    table_size=20_000_000,
    tiny={"train_words": 700, "sets": ("unlexicalized",), "table_size": 200_000},
    paper={"corpus": "burmese", "table_size": 200_000_000},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  shared = {"meta.table_size": config.table_size, "fit.epochs": 1}
  for features, meta in itertools.product(_FEATURES, config.sets):
    keys = shared | {"extractors": _FEATURES[features], "meta.set": meta}
    setups = {
      name: ex.Setup("snm5", data, keys | more) for name, more in _SOURCES.items()
    }
    for name, setup in setups.items():
      yield ex.Cell(
        {"features": features, "set": meta, "model": name}, of_sources, setup
      )


def of_sources(lab: ex.Lab, setup: ex.Setup) -> dict[str, Any]:
  """`measures.perplexity`, once the corpus is known to have sources to tell apart."""
  if len(lab.files(setup.data).train) < 2:
    raise Error(f"{setup.data.corpus} has one training file. Give each source its own.")
  return measures.perplexity(lab, setup)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["features", "set"], "model")
  for (features, meta), published in _PUBLISHED.items():
    pooled, tagged, both = results.where(features=features, set=meta).values(*_SOURCES)
    yield ex.Claim(
      f"Corpus tags improve the {meta} {features}",
      published,
      "{:.1f} to {:.1f}",
      (pooled, tagged),
      tagged < pooled,
      "The paper has two large sources; counts are sparser in many small ones. With "
      f"the pooled features kept too, the {meta} {features} gives {both:.1f}.",
    )
