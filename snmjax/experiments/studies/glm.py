"""Pickhardt et al., on the generalized LM: the `glm_*` experiments."""

import dataclasses
import itertools

from ml_collections import ConfigDict

from snmjax.experiments import sequences
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Cells
from snmjax.experiments.plots import Plot, Report
from snmjax.experiments.reports import Claim, Results, gain

_LANGUAGES = {"sotu": "English", "russian": "Russian", "nbest/mt": "Swahili"}
_RANDOM = "random sentences"
_SAMPLED, _GAIN = "Perplexity of the sampled sequences", "Gain over MKN, in percent"


def orders_cells(config: ConfigDict) -> Cells:
  for corpus in config.corpora:
    data = Data.of(config, corpus, train_share=0.8)
    text = _LANGUAGES.get(corpus, corpus)
    yield from sequences.cells(data, config.orders, text=text)
    ends = sorted({min(config.orders), max(config.orders)})
    yield from sequences.toolkit_cells(data, config.extra_shares, ends, text=text)


def orders_report(config: ConfigDict, results: Results) -> Report:
  extra = sequences.toolkit_table(results, "text")
  results = sequences.without_toolkit(results)
  down = ["text", "model"]
  yield results.pivot(_SAMPLED, down, "order", "all_words")
  gains = sequences.gains(results, sequences.PROTOCOLS, "text")
  own = gains.where(protocol="all words")
  yield own.pivot(_GAIN, down, "order", "gain")
  title = "The same gain in the perplexity of whole sentences"
  yield gains.where(protocol="sentences").pivot(title, down, "order", "gain")
  title = "Gain over modified Kneser-Ney on sampled sequences"
  yield Plot("gain", title, own, "order", "gain", panels="text")
  yield extra
  for text in results.distinct("text"):
    three, five = (own.value("gain", text=text, model="GLM", order=n) for n in (3, 5))
    said = f"In {text}, the GLM beats MKN, and by more at order 5 than at 3"
    published = "1.1% to 4.0%, then 3.1% to 12.7%"
    ours = "{:.1f}%, then {:.1f}%"
    note = sequences.weights_note(own.where(text=text, order=5), text)
    yield Claim(said, published, ours, (three, five), 0 < three < five, note)


def shrinking_cells(config: ConfigDict) -> Cells:
  for share in config.shares:
    data = Data.of(config, train_share=share)
    yield from sequences.cells(data, config.orders, share=share)


def shrinking_report(config: ConfigDict, results: Results) -> Report:
  yield results.pivot(_SAMPLED, ["train_words", "model"], "order", "all_words")
  gains = sequences.gains(results, ["all_words"], "share")
  yield gains.pivot(_GAIN, ["train_words", "model"], "order", "gain")
  title = "Gain over modified Kneser-Ney as the text shrinks"
  yield Plot("gain", title, gains, "train_words", "gain", panels="order", log_x=True)
  if len(set(config.shares)) == 1:
    return
  large, small = (gains.where(share=end(config.shares), order=5) for end in (max, min))
  most, least = large.value("gain", model="GLM"), small.value("gain", model="GLM")
  said = "The 5-gram GLM beats MKN, and by more as the text shrinks"
  published = "10.5% on 1.3 billion words, 18.0% on 1.3 million, 25.7% on 130,000"
  ours = "{:.1f}% to {:.1f}%"
  note = sequences.weights_note(small, "the least text")
  yield Claim(said, published, ours, (most, least), 0 < most < least, note)


def unseen_cells(config: ConfigDict) -> Cells:
  yield from sequences.cells(Data.of(config, train_share=0.8), config.orders)


def unseen_report(config: ConfigDict, results: Results) -> Report:
  parts = "all_words_seen", "all_words_unseen"
  yield results.table("Perplexity", "order", "model", "seen_share", *parts)
  gains = sequences.gains(results, parts)
  yield gains.pivot(_GAIN, ["order", "model"], "protocol", "gain")
  of_seen, of_unseen = (
    gains.where(order=5, protocol=part.replace("_", " ")) for part in parts
  )
  seen, unseen = (part.value("gain", model="GLM") for part in (of_seen, of_unseen))
  said = "The 5-gram GLM beats MKN on unseen sequences"
  note = sequences.weights_note(of_unseen, "unseen sequences")
  yield Claim(said, "15.6%", "{:.1f}%", (unseen,), unseen > 0, note)
  said = "On seen sequences it loses under 1%"
  note = sequences.weights_note(of_seen, "seen sequences")
  yield Claim(said, "-0.15%", "{:.1f}%", (seen,), seen > -1, note)


def singletons_cells(config: ConfigDict) -> Cells:
  for words in range(5):
    for back in itertools.combinations(range(1, 5), words):
      places = range(max(back, default=0), -1, -1)
      name = " ".join("w" if place in (0, *back) else "-" for place in places)
      yield Cell({"pattern": name}, sequences.singletons, Data.of(config), back)


def singletons_report(config: ConfigDict, results: Results) -> Report:
  yield results.table("Seen once, in percent", "pattern", "of_total", "of_unique")
  shares = [results.value("of_total", pattern=" ".join("w" * n)) for n in range(1, 6)]
  said = "The share of the text that is singletons grows with the order"
  published = "0.5%, 5.1%, 21.1%, 44.7%, 64.4%"
  ours = ", ".join(["{:.1f}%"] * 5)
  yield Claim(said, published, ours, shares, shares == sorted(shares))
  gapped = max(
    row["of_total"]
    for row in results.rows
    if len(row["pattern"].split()) == 5 and "-" in row["pattern"]
  )
  said = "Every 5-gram pattern with a gap has fewer singletons than the 5-gram"
  published = "at most 52.7% against 64.4%"
  ours = "at most {:.1f}% against {:.1f}%"
  yield Claim(said, published, ours, (gapped, shares[-1]), gapped < shares[-1])


def protocol_cells(config: ConfigDict) -> Cells:
  drawn = Data.of(config, train_share=0.8, valid_words=0, test_words=0)
  texts = {
    _RANDOM: drawn,
    f"{_RANDOM}, singletons as unk": dataclasses.replace(drawn, min_count=2),
    "other documents": Data.of(config, train_words=config.train_words * 4 // 5),
  }
  for split, data in texts.items():
    yield from sequences.cells(data, config.orders, split=split)
  for bias in config.biases:
    order = max(config.orders)
    ladder = sequences.ladder_of("glm5_paper", drawn, order, distance_bias=bias)
    labels = {"split": _RANDOM, "order": order, "model": "GLM, biased", "bias": bias}
    yield Cell(labels, sequences.perplexities, ladder)
  yield from sequences.toolkit_cells(drawn, config.shares, config.orders)


def _extra_note(rows: Results) -> str:
  found = [
    "{gain_without:.1f}% to {gain_with:.1f}% on {train_words:,} words, where the "
    "scores sum to {mass:.2f}".format(**row)
    for row in rows.rows
  ]
  return (
    "One revision of the authors' toolkit sums n lower patterns, one without the "
    "predicted word, and divides by n - 1. That extra term moves the gain from "
    f"{', and from '.join(found)}. We do not know which revision gave their figures."
  ) * bool(found)


def protocol_report(config: ConfigDict, results: Results) -> Report:
  extra = results.where(model=sequences.EXTRA)
  results = sequences.without_toolkit(results)
  gains = sequences.gains(results, sequences.PROTOCOLS, "split")
  unbiased = Results([row for row in gains.rows if "bias" not in row])
  yield unbiased.pivot(_GAIN, ["split", "order", "model"], "protocol", "gain")
  title = (
    "The gain on random sentences, if a word is dropped in proportion to a bias raised "
    "to its distance. The paper's is 1, and an infinite one is MKN"
  )
  yield gains.having("bias").pivot(title, ["order", "bias"], "protocol", "gain")
  yield sequences.toolkit_table(extra)
  own = gains.where(split=_RANDOM, order=5)
  protocols = (name.replace("_", " ") for name in sequences.PROTOCOLS)
  found = [own.value("gain", model="GLM", protocol=name) for name in protocols]
  weights = sequences.weights_note(own.where(protocol="all words"), "all words")
  said = "By the paper's protocol, read either way, the 5-gram GLM beats MKN"
  published = "10.5% on 1.3 billion words, 18.0% on 1.3 million"
  ours = "{1:.1f}% on last words, {2:.1f}% on all words; {0:.1f}% on sentences"
  note = f"{weights} {_extra_note(extra.where(order=5))}"
  yield Claim(said, published, ours, found, max(found[1:]) > 0, note)
  baseline = results.where(split=_RANDOM, model="MKN")
  falls = [
    gain(baseline.value(name, order=3), baseline.value(name, order=5))
    for name in sequences.PROTOCOLS[1:]
  ]
  said = "MKN's perplexity falls by 10% or more from order 3 to 5"
  published = "16.7% on the smallest text, 47.6% on the largest"
  ours = "{:.1f}% on last words, {:.1f}% on all words"
  yield Claim(said, published, ours, falls, max(falls) >= 10)
