"""PLRE 4-grams, with bootstrap intervals (Parikh et al., Table 2).

snmjax experiment --config=plre_bootstrap --workdir=runs/plre_bootstrap \\
  --config.data_dir=DIR

Takes 58 CPU seconds. Result: a gain of 4.6% to 5.1% in English, and 5.8% to 6.3% in
Russian.

data_dir holds russian/ with train.txt, valid.txt and test.txt; without it, add
--config.corpora=ptb. For the paper's scale it holds gigaword/ and wmt13-ru/.
The paper gives the deviation of 10 resamples; these are 95% intervals of 1,000.
At the default scale PLRE is `plre4`, which is tempered; see plre_ranks.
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
    orders=(4,),
    tiny={"orders": (3,)},
    paper=papers.PLRE_LARGE,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus, order in itertools.product(config.corpora, config.orders):
    setups = ensembles.pair(ex.Data.of(config, corpus), order)
    yield ex.Cell(
      {"corpus": corpus, "order": order}, measures.compared, *setups.values()
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield ex.Table("Test perplexity of int-MKN (the baseline) and PLRE", results.rows)
  for corpus in config.corpora:
    found = [
      results.value(key, corpus=corpus, order=4)
      for key in ("gain", "gain_low", "gain_high")
    ]
    yield ex.Claim(
      f"On {corpus}, the 4-gram's gain is beyond the noise of the test text",
      "2.9% in English, 8.6% in Russian",
      "{:.1f}% ({:.1f}% to {:.1f}%)",
      found,
      found[1] > 0,
    )
