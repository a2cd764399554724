"""PLRE's gain over modified Kneser-Ney, by order (Parikh et al., Figure 1).

snmjax experiment --config=plre_orders --workdir=runs/plre_orders \\
  --config.data_dir=DIR

Takes 109 seconds of CPU time (measured on a shared machine). Result: gains of 4.7%,
5.1%, 4.9% in English, and 7.0%, 7.0%, 6.1% in Russian.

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
    orders=(2, 3, 4),
    tiny={"orders": (2, 3)},
    paper=papers.PLRE_SMALL,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus, order in itertools.product(config.corpora, config.orders):
    setups = papers.kn_and_plre(ex.Data.of(config, corpus), order)
    yield ex.Cell(
      {"corpus": corpus, "order": order}, measures.compared, *setups.values()
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table(
    "Test perplexity of int-MKN (the baseline) and PLRE",
    "corpus",
    "order",
    "baseline",
    "test",
    "gain",
  )
  yield ex.Plot(
    "gain",
    "Gain of PLRE over modified Kneser-Ney",
    results,
    "order",
    "gain",
    series="corpus",
  )
  least = min(row["gain"] for row in results.rows)
  yield ex.Claim(
    "PLRE gains at every order in both languages",
    "Figure 1",
    "by {:.1f}% or more",
    (least,),
    least > 0,
  )
  two, three = (
    results.value("gain", corpus=config.corpora[0], order=order) for order in (2, 3)
  )
  yield ex.Claim(
    "In English it gains more at order 3 than at 2",
    "small, then 4.9%",
    "{:.1f}%, then {:.1f}%",
    (two, three),
    three > two,
    "The paper's English bigrams are dense. Ours are sparse, like its Russian ones.",
  )
