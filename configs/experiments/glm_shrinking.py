"""The generalized LM as the training text shrinks (Pickhardt et al., Table 4).

snmjax experiment --config=glm_shrinking --workdir=runs/glm_shrinking

Takes 52 CPU seconds. Result: on the least text, 5-grams give MKN 352.2 and the GLM
364.2.

For the paper's scale, data_dir holds wiki-en/train.txt, which is split at random.
Each size has its own vocabulary, so only models of one size compare.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import papers, sequences


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="sotu",
    train_words=papers.GLM_WORDS,
    shares=(0.8, 0.08, 0.008),
    orders=(3, 4, 5),
    tiny={"shares": (0.8, 0.4), "orders": (3,)},
    paper=papers.GLM_PAPER | {"shares": (0.8, 0.08, 0.008, 0.0008, 0.00008)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for share in config.shares:
    yield from sequences.cells(
      ex.Data.of(config, train_share=share), config.orders, share=share
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot(
    "Perplexity of the sampled sequences",
    ["train_words", "model"],
    "order",
    "all_words",
  )
  gains = sequences.gains(results, ["all_words"], "share")
  yield gains.pivot(
    "Gain over MKN, in percent", ["train_words", "model"], "order", "gain"
  )
  yield ex.Plot(
    "gain",
    "Gain over modified Kneser-Ney as the text shrinks",
    gains,
    "train_words",
    "gain",
    panels="order",
    log_x=True,
  )
  if len(set(config.shares)) == 1:
    return
  most, least = (
    gains.value("gain", share=share, model="GLM", order=5)
    for share in (max(config.shares), min(config.shares))
  )
  yield ex.Claim(
    "The 5-gram GLM beats MKN, and by more as the text shrinks",
    "10.5% on 1.3 billion words, 18.0% on 1.3 million, 25.7% on 130,000",
    "{:.1f}% to {:.1f}%",
    (most, least),
    0 < most < least,
    sequences.weights_note(
      gains.where(share=min(config.shares), order=5), "the least text"
    ),
  )
