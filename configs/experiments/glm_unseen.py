"""The generalized LM on seen and unseen sequences (Pickhardt et al., Table 5).

snmjax experiment --config=glm_unseen --workdir=runs/glm_unseen

Takes 40 CPU seconds. Result: unseen 5-grams give MKN 232.5 and the GLM 254.4; seen
ones, 18.59 and 19.49.

For the paper's scale, data_dir holds wiki-en/train.txt, which is split at random.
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
    orders=(3, 4, 5),
    tiny={"orders": (3,)},
    paper=papers.GLM_PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  yield from sequences.cells(ex.Data.of(config, train_share=0.8), config.orders)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  parts = "all_words_seen", "all_words_unseen"
  yield results.table("Perplexity", "order", "model", "seen_share", *parts)
  gains = sequences.gains(results, parts)
  yield gains.pivot("Gain over MKN, in percent", ["order", "model"], "protocol", "gain")
  of_seen, of_unseen = (
    gains.where(order=5, protocol=part.replace("_", " ")) for part in parts
  )
  seen, unseen = (part.value("gain", model="GLM") for part in (of_seen, of_unseen))
  yield ex.Claim(
    "The 5-gram GLM beats MKN on unseen sequences",
    "15.6%",
    "{:.1f}%",
    (unseen,),
    unseen > 0,
    sequences.weights_note(of_unseen, "unseen sequences"),
  )
  yield ex.Claim(
    "On seen sequences it loses under 1%",
    "-0.15%",
    "{:.1f}%",
    (seen,),
    seen > -1,
    sequences.weights_note(of_seen, "seen sequences"),
  )
