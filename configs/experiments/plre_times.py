"""PLRE's training time (Parikh et al., Table 3).

snmjax experiment --config=plre_times --workdir=runs/plre_times \\
  --config.data_dir=DIR

Takes 82 seconds of CPU time (measured on a shared machine). Result: a trigram takes 6.3
CPU seconds on PTB, and 36.3 on the Russian text.

data_dir holds russian/ with train.txt, valid.txt and test.txt; without it, add
--config.corpora=ptb. For the paper's scale it holds apnews/ and news-commentary-ru/.
"""

import itertools
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.PLRE_DEFAULT,
    orders=(3, 4),
    tiny={"orders": (3,)},
    paper=papers.PLRE_SMALL | {"model.tune_ranks": ()},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus, order in itertools.product(config.corpora, config.orders):
    setups = papers.kn_and_plre(ex.Data.of(config, corpus), order)
    yield from measures.perplexity_cells(setups, corpus=corpus, order=order)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot(
    "CPU seconds", ["corpus", "train_words", "order"], "model", "train_seconds"
  )
  for corpus, minutes, words in zip(
    config.corpora, (3.96, 4.0), (14, 3.5), strict=False
  ):
    own, published = (
      results.where(corpus=corpus, order=3, model="PLRE"),
      8 * 60 * minutes / words,
    )
    seconds = 1e6 * own.value("train_seconds") / own.value("train_words")
    yield ex.Claim(
      f"On {corpus}, a trigram takes no more CPU seconds a million words",
      f"{published:.0f}, if all 8 CPUs were busy",
      "{:.0f}",
      (seconds,),
      seconds <= published,
    )
