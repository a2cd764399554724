"""Parikh et al., on power low rank ensembles: the `plre_*` experiments."""

import itertools
import math
from typing import Any

from ml_collections import ConfigDict

from snmjax.experiments import ensembles, measures, papers
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Cells, Setup
from snmjax.experiments.plots import Plot, Report
from snmjax.experiments.reports import AGAINST, Claim, Results, Table, gain

_KN = {"BO-KN": (False, False), "int-KN": (True, False), "BO-MKN": (False, True)}
_AS_PUBLISHED = "PLRE, as published"
_PLRE_VARIANTS = {
  _AS_PUBLISHED: {"nmf.beta": 1.0, "nmf.cells_per_rank": 1},
  "PLRE, capped": {"nmf.beta": 1.0},
  "PLRE, capped and tempered": {},
}


def baselines_cells(config: ConfigDict) -> Cells:
  for corpus in config.corpora:
    data = Data.of(config, corpus)
    setups = {
      f"class-{count}": Setup("class3", data, {"classes": count})
      for count in config.classes
    }
    for name, (interpolate, modified) in _KN.items():
      variant = {"discount.interpolate": interpolate, "discount.modified": modified}
      setups[name] = Setup("kn5", data, {"order": 3, **variant})
    setups["int-MKN, tuned"] = Setup("kn5", data, {"order": 3, "discount.tune": True})
    setups |= ensembles.pair(data, 3)
    if config.untempered_ranks:
      untempered = {"nmf.beta": 1.0, "tune_ranks": config.untempered_ranks}
      setups["PLRE, untempered"] = Setup("plre3", data, untempered)
    yield from measures.perplexity_cells(setups, corpus=corpus)


def baselines_report(config: ConfigDict, results: Results) -> Report:
  yield results.pivot("Test perplexity", ["model"], "corpus")
  judged = "PLRE, untempered" if config.untempered_ranks else "PLRE"
  gains = []
  for corpus in config.corpora:
    own = results.where(corpus=corpus)
    kn, plre = own.values("int-MKN", judged)
    baselines = [row for row in own.rows if "PLRE" not in row["model"]]
    best = min(baselines, key=lambda row: row["test"])
    gains.append(gain(kn, plre))
    yield Claim(
      f"On {corpus}, PLRE with the paper's objective beats every baseline",
      "95.2 against 98.9 in English, 239.0 against 259.0 in Russian",
      AGAINST,
      (plre, best["test"]),
      plre < best["test"],
      f"On {corpus}, the best baseline is {best['model']}. On the valid text it has "
      f"{best.get('valid', math.nan):.1f}, and this PLRE "
      f"{own.value('valid', model=judged):.1f}.",
    )
    if classes := [row for row in own.rows if row["model"].startswith("class")]:
      chosen = min(classes, key=lambda row: row["valid"])["test"]
      said = f"On {corpus}, the best class model is worse than int-MKN"
      published = "119.7 against 100.1 in English, 284.1 against 260.2 in Russian"
      yield Claim(said, published, AGAINST, (chosen, kn), chosen > kn)
  # English first, then Russian.
  if [corpus in papers.RUSSIAN for corpus in config.corpora] == [False, True]:
    said = "PLRE gains more over int-MKN on {1} than on {0}".format(*config.corpora)
    published = "8.2% in Russian against 4.9% in English"
    ours = "{1:.1f}% against {0:.1f}%"
    yield Claim(said, published, ours, gains, gains[1] > gains[0])


def bootstrap_cells(config: ConfigDict) -> Cells:
  for corpus, order in itertools.product(config.corpora, config.orders):
    setups = ensembles.pair(Data.of(config, corpus), order)
    yield Cell({"corpus": corpus, "order": order}, measures.compared, *setups.values())


def bootstrap_report(config: ConfigDict, results: Results) -> Report:
  yield Table("Test perplexity of int-MKN (the baseline) and PLRE", results.rows)
  for corpus in config.corpora:
    own = results.where(corpus=corpus, order=4)
    found = list(map(own.value, ("gain", "gain_low", "gain_high")))
    said = f"On {corpus}, the 4-gram's gain is beyond the noise of the test text"
    published = "2.9% in English, 8.6% in Russian"
    yield Claim(said, published, "{:.1f}% ({:.1f}% to {:.1f}%)", found, found[1] > 0)


def _dense_name(config: ConfigDict) -> str:
  return f"{config.corpora[0]}, vocabulary of {config.dense_vocabulary:,}"


def orders_cells(config: ConfigDict) -> Cells:
  texts = {corpus: (corpus, dict[str, Any]()) for corpus in config.corpora}
  if config.dense_vocabulary:
    cut = {"text.max_vocab": config.dense_vocabulary}
    texts[_dense_name(config)] = config.corpora[0], cut
  for name, (corpus, overrides) in texts.items():
    data, pairs = Data.of(config, corpus), {}
    for order in config.orders:
      pairs[order] = list(ensembles.pair(data, order, **overrides).values())
      yield Cell({"corpus": name, "order": order}, measures.compared, *pairs[order])
    if {2, 3} <= pairs.keys():
      labels = {"corpus": name, "orders": "2 to 3"}
      yield Cell(labels, ensembles.change_of_gain, [pairs[2], pairs[3]])


def orders_report(config: ConfigDict, results: Results) -> Report:
  gains = results.having("order")
  yield gains.table(
    "Test perplexity of int-MKN (the baseline) and PLRE, and the gain in percent",
    *("corpus", "order", "baseline", "test", "gain", "gain_low", "gain_high"),
  )
  title = "Gain of PLRE over modified Kneser-Ney"
  yield Plot("gain", title, gains, "order", "gain", series="corpus")
  least = min(row["gain"] for row in gains.rows if row["corpus"] in config.corpora)
  said = f"PLRE gains at every order on {' and '.join(config.corpora)}"
  yield Claim(said, "Figure 1", "by {:.1f}% or more", (least,), least > 0)
  english = config.corpora[0]
  two, three = (gains.value("gain", corpus=english, order=n) for n in (2, 3))
  low, high = (results.value(f"change_{e}", corpus=english) for e in ("low", "high"))
  said = (
    f"On {english}, it gains more at order 3 than at 2, beyond the noise of the text"
  )
  published = "in English, small and then 4.9%"
  ours = "{:.1f}%, then {:.1f}%: a change of {:+.1f} to {:+.1f} points"
  yield Claim(said, published, ours, (two, three, low, high), low > 0)
  dense = [gains.value("gain", corpus=_dense_name(config), order=n) for n in (2, 3)]
  said = f"On {english}, the gain at order 2 is small: under half that at order 3"
  ours = "{:.1f}%, then {:.1f}%"
  note = (
    "The paper puts its small gain down to a small vocabulary. With ours cut to "
    f"{config.dense_vocabulary:,} words, the gains are {dense[0]:.1f}% and "
    f"{dense[1]:.1f}%."
  ) * bool(config.dense_vocabulary)
  yield Claim(said, published, ours, (two, three), two < three / 2, note)


def ranks_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  yield from measures.perplexity_cells({"int-MKN": Setup("kn5", data, {"order": 3})})
  for rank in config.ranks:
    setups = {
      name: Setup("plre3", data, {"ranks": (rank,), **overrides})
      for name, overrides in _PLRE_VARIANTS.items()
    }
    yield from measures.perplexity_cells(setups, rank=rank)


def ranks_report(config: ConfigDict, results: Results) -> Report:
  yield results.table("Perplexity", "model", "rank", "parameters", "valid", "test")
  yield Plot("ranks", "PLRE trigram, by rank", results, "rank", "valid", log_x=True)
  # The paper tries 0.1% and 0.5% of the vocabulary.
  kn = results.value(model="int-MKN")
  size = results.value("vocabulary", model="int-MKN")
  rows = results.where(model=_AS_PUBLISHED).rows
  if tried := [row for row in rows if 0.001 <= row["rank"] / size <= 0.0051]:
    best = min(tried, key=lambda row: row["valid"])
    said = "A rank of 0.1% to 0.5% of the vocabulary is enough to beat int-MKN"
    ours = "{:.1f} against {:.1f}, at rank {}"
    figures = best["test"], kn, best["rank"]
    yield Claim(said, "95.2 against 100.1", ours, figures, best["test"] < kn)


def times_cells(config: ConfigDict) -> Cells:
  for corpus, order in itertools.product(config.corpora, config.orders):
    setups = ensembles.pair(Data.of(config, corpus), order, tune=False)
    yield from measures.perplexity_cells(setups, corpus=corpus, order=order)


def times_report(config: ConfigDict, results: Results) -> Report:
  title = (
    "CPU seconds, with the compiling of any shapes that an earlier model did not need"
  )
  down = ["corpus", "train_words", "order"]
  yield results.pivot(title, down, "model", "train_seconds")
  english, russian = 60 * 3.96 / 14, 60 * 4.0 / 3.5
  for corpus in config.corpora:
    own = results.where(corpus=corpus, order=3, model="PLRE")
    seconds = 1e6 * own.value("train_seconds") / own.value("train_words")
    said = f"On {corpus}, a trigram trains no slower than the paper's faster one"
    published = (
      f"{english:.0f} seconds a million words in English and {russian:.0f} in Russian, "
      "on 8 CPUs of 2014"
    )
    ours = "{:.0f} CPU seconds a million words"
    yield Claim(said, published, ours, (seconds,), seconds <= english)


def bleu_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  setups = list(ensembles.pair(data, config.order).values())
  arguments = setups, data.lists(), config.feature, config.weight
  yield Cell({"order": config.order}, ensembles.change_of_bleu, *arguments)


def bleu_report(config: ConfigDict, results: Results) -> Report:
  yield Table(
    "BLEU of the first hypotheses, with int-MKN (the baseline) and with PLRE, and the "
    "change between the last two with a paired 95% interval",
    results.rows,
  )
  keys = "baseline", "bleu", "change", "change_low", "change_high"
  *_, low, high = found = list(map(results.value, keys))
  said = "PLRE in place of int-MKN raises BLEU"
  published = "17.63 to 17.79, +0.16"
  ours = "{:.2f} to {:.2f}, {:+.2f} ({:+.2f} to {:+.2f})"
  yield Claim(said, published, ours, found, low > 0, is_noise=low <= 0 <= high)
