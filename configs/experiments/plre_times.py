"""PLRE's training time (Parikh et al., Table 3).

snmjax experiment --config=plre_times --workdir=runs/plre_times \\
  --config.data_dir=DIR

Takes 2 CPU minutes. Result: a trigram takes 17 CPU seconds a million words in English,
and 16 in Russian.

data_dir holds russian/ with train.txt, valid.txt and test.txt; without it, add
--config.corpora=ptb. For the paper's scale it holds apnews/, news-commentary-ru/,
gigaword/ and wmt13-ru/. The paper gives elapsed time on 8 CPUs, which is the least that
its CPU time can be. Its machine, and the ranks that it timed, are not ours.
"""

import itertools
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import ensembles, measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.PLRE_DEFAULT,
    orders=(3, 4),
    tiny={"orders": (3,)},
    paper=papers.PLRE_PAPER | {"corpora": tuple(papers.PLRE_RANKS)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus, order in itertools.product(config.corpora, config.orders):
    setups = ensembles.pair(ex.Data.of(config, corpus), order, tune=False)
    yield from measures.perplexity_cells(setups, corpus=corpus, order=order)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot(
    "CPU seconds, with the compiling of any shapes that an earlier model did not need",
    ["corpus", "train_words", "order"],
    "model",
    "train_seconds",
  )
  english, russian = 60 * 3.96 / 14, 60 * 4.0 / 3.5
  for corpus in config.corpora:
    own = results.where(corpus=corpus, order=3, model="PLRE")
    seconds = 1e6 * own.value("train_seconds") / own.value("train_words")
    yield ex.Claim(
      f"On {corpus}, a trigram trains no slower than the paper's faster one",
      f"{english:.0f} seconds a million words in English and {russian:.0f} in Russian, "
      "on 8 CPUs of 2014",
      "{:.0f} CPU seconds a million words",
      (seconds,),
      seconds <= english,
    )
