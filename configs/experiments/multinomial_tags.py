"""Corpus tags against pooled text (Chelba and Pereira, Tables 3 to 5).

snmjax experiment --config=multinomial_tags --workdir=runs/multinomial_tags \\
  --config.data_dir=DIR

Takes 25 seconds of CPU time (measured on a shared machine). Result: tags take the
5-gram from 228.1 to 214.7.

data_dir holds brown/: one text file for each source, and valid and test texts (named
like news.valid.txt) that most sources are unlike. The default is the Brown corpus by
genre, tested on news. For the paper's scale, burmese/ holds web.txt and target.txt.
The paper does not list its skip-5-gram's features; these skip up to three words.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures

_SKIPS = (
  "skip_ngram_extractor { max_context_words: 2 max_remote_words: 1 max_skip_length: 3 }"
)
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
    tiny={"train_words": 700},
    paper={
      "corpus": "burmese",
      "model.meta.table_size": 200_000_000,
      "model.meta.set": "lexicalized",
      "model.fit.epochs": 1,
    },
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for features, extractors in (("5-gram", ""), ("skip-5-gram", _SKIPS)):
    setups = {
      name: ex.Setup("snm5", ex.Data.of(config), {"extractors": extractors, **more})
      for name, more in _SOURCES.items()
    }
    yield from measures.perplexity_cells(setups, features=features)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["features"], "model")
  for features, published in (("5-gram", "347 to 323"), ("skip-5-gram", "328 to 302")):
    pooled, tagged, both = results.where(features=features).values(*_SOURCES)
    yield ex.Claim(
      f"Corpus tags improve the {features}",
      published,
      "{:.1f} to {:.1f}, or {:.1f} with the pooled features kept",
      (pooled, tagged, both),
      tagged < pooled,
    )
