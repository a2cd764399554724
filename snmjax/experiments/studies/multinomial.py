"""Chelba and Pereira, on SNM's multinomial loss: the `multinomial_*` experiments."""

import itertools
from typing import Any

from ml_collections import ConfigDict

from snmjax.errors import Error
from snmjax.experiments import measures
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Cells, Setup
from snmjax.experiments.lab import Lab
from snmjax.experiments.plots import Plot, Report
from snmjax.experiments.reports import AGAINST, FROM_TO, Claim, Results, gain

# Unlexicalised, feature-only, lexicalised after 1 and 5 epochs, and the smallest table.
_META_PUBLISHED = {
  "snm5": (69.6, 73.9, 71.4, 78.7, 69.6),
  "snm10_skip": (50.9, 56.1, 52.2, 54.3, 51.0),
}
_SAME = "leave-one-out, unlexicalised"
_SKIPS = (
  "skip_ngram_extractor { max_context_words: 2 max_remote_words: 1 max_skip_length: 3 }"
)
_FEATURES = {"5-gram": "", "skip-5-gram": _SKIPS}
_TAGS_PUBLISHED = {  # After one epoch.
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


def meta_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  for name in config.models:
    labels = {"model": name, "set": "none", "table_size": 0, "epochs": 0}
    yield Cell(labels, measures.perplexity, Setup(name, data, {"meta.set": "none"}))
    grid = itertools.product(config.table_sizes, config.sets, config.epochs)
    for size, meta, epochs in grid:
      labels = {"model": name, "set": meta, "table_size": size, "epochs": epochs}
      overrides = {"meta.set": meta, "meta.table_size": size, "fit.epochs": epochs}
      yield Cell(labels, measures.perplexity, Setup(name, data, overrides))


def meta_report(config: ConfigDict, results: Results) -> Report:
  down = ["model", "table_size", "epochs"]
  yield results.pivot("Test perplexity", down, "set")
  yield results.pivot("Non-zero weights", down, "set", "meta_feature_weights")
  sizes = config.table_sizes or (0,)
  for name, theirs in _META_PUBLISHED.items():
    large = results.where(model=name, table_size=max(sizes))
    plain, alone, lexical = (
      large.value(set=meta, epochs=5)
      for meta in ("unlexicalized", "feature_only", "lexicalized")
    )
    words = large.value("train_words", set="unlexicalized", epochs=5)
    share = 100 * config.valid_words / words
    once = large.value(set="lexicalized", epochs=1)
    said = f"{name}: unlexicalised meta-features do as well as lexicalised ones"
    published, best = AGAINST.format(theirs[0], theirs[2]), min(once, lexical)
    note = (
      "The likely cause, which no cell tests: lexicalised weights learn words from the "
      f"held-out text. It is {share:.2g}% as long as the training text here, and "
      "0.004% in the paper."
    )
    yield Claim(said, published, AGAINST, (plain, best), plain <= best, note)
    said = f"{name}: feature-only meta-features are worse"
    published = AGAINST.format(theirs[1], theirs[0])
    yield Claim(said, published, AGAINST, (alone, plain), alone > plain)
    said = f"{name}: lexicalised meta-features overfit from epoch 1 to 5"
    published = FROM_TO.format(theirs[2], theirs[3])
    yield Claim(said, published, FROM_TO, (once, lexical), lexical > once)
    if len(set(sizes)) > 1:
      smallest = results.where(model=name, table_size=min(sizes))
      small = smallest.value(set="unlexicalized", epochs=5)
      said = f"{name}: the smallest table costs the unlexicalised model under 1%"
      published = AGAINST.format(theirs[4], theirs[0])
      yield Claim(said, published, AGAINST, (small, plain), small < 1.01 * plain)


def heldout_cells(config: ConfigDict) -> Cells:
  for words in config.heldout_words:
    every_event = {"fit.max_events": 2 * words}
    setup = Setup("snm5", Data.of(config, valid_words=words), every_event)
    yield Cell({"model": "multinomial", "heldout_words": words}, _on_enough, setup)
  data = Data.of(config)
  setups = {
    "leave-one-out": Setup("snm5_loo", data),
    _SAME: Setup("snm5_loo", data, {"meta.set": "unlexicalized"}),
  }
  yield from measures.perplexity_cells(setups)


def _on_enough(lab: Lab, setup: Setup) -> dict[str, Any]:
  """`measures.perplexity`, once the valid text is known to be as long as asked."""
  path, wanted = lab.text(setup.data, "valid"), setup.data.valid_words
  if (words := len(path.read_bytes().split())) < wanted:
    raise Error(
      f"The valid text has {words:,} words, not {wanted:,}. Lower config.heldout_words."
    )
  return measures.perplexity(lab, setup)


def heldout_report(config: ConfigDict, results: Results) -> Report:
  yield results.table("Perplexity", "model", "heldout_words", "test")
  title = "SNM 5-gram, by the amount of held-out text"
  yield Plot("heldout", title, results, "heldout_words", log_x=True)
  some, more = (results.value(heldout_words=words) for words in (33_000, 70_000))
  said = "33,000 held-out words suffice: 70,000 gain under 1% more"
  published = "30,000 to 70,000 suffice"
  yield Claim(said, published, FROM_TO, (some, more), gain(some, more) < 1)
  poisson = results.value(model="leave-one-out")
  said = "With them, the multinomial loss does as well as leave-one-out"
  published = "69.6 against 70.8"
  note = (
    "Leave-one-out learns lexicalised weights from the training text. With the other's "
    f"unlexicalised meta-features, it gives {results.value(model=_SAME):.1f}."
  )
  yield Claim(said, published, AGAINST, (some, poisson), some <= poisson, note)


def mismatch_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  setups = {
    "KN5": Setup("kn5", data),
    "Katz5": Setup("katz5", data),
    "unadjusted": Setup("snm5", data, {"meta.set": "none"}),
    "leave-one-out": Setup("snm5_loo", data),
    "unlexicalized": Setup("snm5", data),
    "feature_only": Setup("snm5", data, {"meta.set": "feature_only"}),
    "lexicalized": Setup("snm5", data, {"meta.set": "lexicalized", "fit.epochs": 1}),
  }
  yield from measures.perplexity_cells(setups)
  if not config.causes:
    return
  # Web text repeats itself, and leaving an event out leaves its repeats in.
  twice = Data.of(config, copies=2)
  setups = {
    "unadjusted, text twice": Setup("snm5", twice, {"meta.set": "none"}),
    "leave-one-out, text twice": Setup("snm5_loo", twice),
    "unlexicalized, text twice": Setup("snm5", twice),
  }
  yield from measures.perplexity_cells(setups)


def mismatch_report(config: ConfigDict, results: Results) -> Report:
  yield results.table("Perplexity", "model", "valid", "test")
  kn, raw, poisson, plain, lexical = results.values(
    "KN5", "unadjusted", "leave-one-out", "unlexicalized", "lexicalized"
  )
  left_out, unadjusted = results.values(
    "leave-one-out, text twice", "unadjusted, text twice"
  )
  best = min(plain, lexical)
  said = "On mismatched text, held-out training beats leave-one-out and KN5"
  published = "352 against 1,285 and 615"
  ours = "{:.1f} against {:.1f} and {:.1f}"
  yield Claim(said, published, ours, (best, poisson, kn), best < min(poisson, kn))
  said = "There, leave-one-out is worse than no adjustment"
  note = (
    "The paper's text was from the web, which repeats itself. With every training "
    f"sentence counted twice, the two give {left_out:,.1f} and {unadjusted:,.1f}."
    * config.causes
  )
  yield Claim(said, "1,285 against 710", AGAINST, (poisson, raw), poisson > raw, note)
  said = "There, lexicalised meta-features beat unlexicalised ones"
  yield Claim(said, "352 against 559", AGAINST, (lexical, plain), lexical < plain)


def tags_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  shared = {"meta.table_size": config.table_size, "fit.epochs": 1}
  for features, meta in itertools.product(_FEATURES, config.sets):
    keys = shared | {"extractors": _FEATURES[features], "meta.set": meta}
    for name, more in _SOURCES.items():
      labels = {"features": features, "set": meta, "model": name}
      yield Cell(labels, _of_sources, Setup("snm5", data, keys | more))


def _of_sources(lab: Lab, setup: Setup) -> dict[str, Any]:
  """`measures.perplexity`, once the corpus is known to have sources to tell apart."""
  if len(lab.files(setup.data).train) < 2:
    raise Error(f"{setup.data.corpus} has one training file. Give each source its own.")
  return measures.perplexity(lab, setup)


def tags_report(config: ConfigDict, results: Results) -> Report:
  yield results.pivot("Test perplexity", ["features", "set"], "model")
  for (features, meta), published in _TAGS_PUBLISHED.items():
    pooled, tagged, both = results.where(features=features, set=meta).values(*_SOURCES)
    said = f"Corpus tags improve the {meta} {features}"
    note = (
      "The paper has two large sources; counts are sparser in many small ones. With "
      f"the pooled features kept too, the {meta} {features} gives {both:.1f}."
    )
    yield Claim(said, published, FROM_TO, (pooled, tagged), tagged < pooled, note)
