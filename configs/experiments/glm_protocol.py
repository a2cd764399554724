"""Whether the generalized LM's protocol explains its gain (Pickhardt et al., 4.2).

snmjax experiment --config=glm_protocol --workdir=runs/glm_protocol

Takes 2 CPU minutes. Result: by the paper's protocol too, the 5-gram GLM loses, by 9.0%.
It gains 1.3% once far words are dropped first.

The paper splits sentences at random, keeps singletons, and scores sampled five-word
sequences. This changes each in turn, and then the weights. Last, it adds a term that
the authors' toolkit has; see `sequences.toolkit`. For the paper's scale, data_dir holds
wiki-en/ with train.txt, valid.txt and test.txt from different articles.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import papers, sequences

_PAPER = "random sentences"


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="sotu",
    train_words=papers.GLM_WORDS,
    test_words=64_000,
    valid_words=20_000,
    orders=(3, 5),
    biases=(0.25, 1.0, 2.0, 4.0, 16.0, 100.0),
    # Of the sentences, for the extra term: about the paper's two smallest sizes.
    shares=(0.8, 0.08),
    tiny={"orders": (3,), "biases": (2.0,), "shares": (0.8,)},
    paper=papers.GLM_PAPER | {"shares": (0.8, 0.08, 0.008, 0.0008, 0.00008)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  texts = {
    _PAPER: ex.Data.of(config, train_share=0.8, valid_words=0, test_words=0),
    "random sentences, singletons as unk": ex.Data.of(
      config, train_share=0.8, valid_words=0, test_words=0, min_count=2
    ),
    "other documents": ex.Data.of(config, train_words=config.train_words * 4 // 5),
  }
  for split, data in texts.items():
    yield from sequences.cells(data, config.orders, split=split)
  for bias in config.biases:
    order = max(config.orders)
    ladder = sequences.ladder_of("glm5_paper", texts[_PAPER], order, distance_bias=bias)
    labels = {"split": _PAPER, "order": order, "model": "GLM, biased", "bias": bias}
    yield ex.Cell(labels, sequences.perplexities, ladder)
  yield from sequences.toolkit_cells(texts[_PAPER], config.shares, config.orders)


def extra_note(rows: ex.Results) -> str:
  found = [
    "{gain_without:.1f}% to {gain_with:.1f}% on {train_words:,} words, where the "
    "scores sum to {mass:.2f}".format(**row)
    for row in rows.rows
  ]
  return (
    "One revision of the authors' toolkit sums n lower patterns, one without the "
    "predicted word, and divides by n - 1. That extra term moves the gain from "
    f"{', and from '.join(found)}. We do not know which revision gave their figures."
    if found
    else ""
  )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  extra = results.where(model=sequences.EXTRA)
  results = sequences.without_toolkit(results)
  gains = sequences.gains(results, sequences.PROTOCOLS, "split")
  yield ex.Results([row for row in gains.rows if "bias" not in row]).pivot(
    "Gain over MKN, in percent", ["split", "order", "model"], "protocol", "gain"
  )
  yield gains.where(model="GLM, biased").pivot(
    "The gain on random sentences, if a word is dropped in proportion to a bias raised "
    "to its distance. The paper's is 1, and an infinite one is MKN",
    ["order", "bias"],
    "protocol",
    "gain",
  )
  yield sequences.toolkit_table(extra)
  own = gains.where(split=_PAPER, order=5)
  found = [
    own.value("gain", model="GLM", protocol=name.replace("_", " "))
    for name in sequences.PROTOCOLS
  ]
  weights = sequences.weights_note(own.where(protocol="all words"), "all words")
  yield ex.Claim(
    "By the paper's protocol, read either way, the 5-gram GLM beats MKN",
    "10.5% on 1.3 billion words, 18.0% on 1.3 million",
    "{1:.1f}% on last words, {2:.1f}% on all words; {0:.1f}% on sentences",
    found,
    max(found[1:]) > 0,
    f"{weights} {extra_note(extra.where(order=5))}",
  )
  baseline = results.where(split=_PAPER, model="MKN")
  falls = [
    ex.gain(baseline.value(name, order=3), baseline.value(name, order=5))
    for name in sequences.PROTOCOLS[1:]
  ]
  yield ex.Claim(
    "MKN's perplexity falls by 10% or more from order 3 to 5",
    "16.7% on the smallest text, 47.6% on the largest",
    "{:.1f}% on last words, {:.1f}% on all words",
    falls,
    max(falls) >= 10,
  )
