"""PLRE's gain over modified Kneser-Ney, by order (Parikh et al., Figure 1).

snmjax experiment --config=plre_orders --workdir=runs/plre_orders \\
  --config.data_dir=DIR

Takes 3 CPU minutes. Result: gains of 4.74%, 5.15% and 4.86% in English, and 7.02%,
6.96% and 6.08% in Russian.

data_dir holds russian/ with train.txt, valid.txt and test.txt; without it, add
--config.corpora=ptb. For the paper's scale it holds apnews/ and news-commentary-ru/.
At the default scale PLRE is `plre3` or `plre4`, which are tempered; see plre_ranks.
"""

from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import ensembles, measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.PLRE_DEFAULT,
    orders=(2, 3, 4),
    # Cut to this, PTB has as many words for each of its vocabulary as the paper's
    # English text: 14 million for 18,000. 0 leaves those cells out.
    dense_vocabulary=1140,
    tiny={"orders": (2, 3), "dense_vocabulary": 20},
    paper=papers.PLRE_SMALL | {"dense_vocabulary": 0},
  )


def dense_name(config: ConfigDict) -> str:
  return f"{config.corpora[0]}, vocabulary of {config.dense_vocabulary:,}"


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  texts = {corpus: (corpus, dict[str, Any]()) for corpus in config.corpora}
  if config.dense_vocabulary:
    cut = {"text.max_vocab": config.dense_vocabulary}
    texts[dense_name(config)] = config.corpora[0], cut
  for name, (corpus, overrides) in texts.items():
    data, pairs = ex.Data.of(config, corpus), {}
    for order in config.orders:
      pairs[order] = list(ensembles.pair(data, order, **overrides).values())
      yield ex.Cell({"corpus": name, "order": order}, measures.compared, *pairs[order])
    if {2, 3} <= pairs.keys():
      labels = {"corpus": name, "orders": "2 to 3"}
      yield ex.Cell(labels, ensembles.change_of_gain, [pairs[2], pairs[3]])


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  gains = ex.Results([row for row in results.rows if "order" in row])
  yield gains.table(
    "Test perplexity of int-MKN (the baseline) and PLRE, and the gain in percent",
    *("corpus", "order", "baseline", "test", "gain", "gain_low", "gain_high"),
  )
  title = "Gain of PLRE over modified Kneser-Ney"
  yield ex.Plot("gain", title, gains, "order", "gain", series="corpus")
  least = min(row["gain"] for row in gains.rows if row["corpus"] in config.corpora)
  yield ex.Claim(
    f"PLRE gains at every order on {' and '.join(config.corpora)}",
    "Figure 1",
    "by {:.1f}% or more",
    (least,),
    least > 0,
  )
  english = config.corpora[0]
  two, three = (gains.value("gain", corpus=english, order=n) for n in (2, 3))
  low, high = (results.value(f"change_{e}", corpus=english) for e in ("low", "high"))
  yield ex.Claim(
    f"On {english}, it gains more at order 3 than at 2, beyond the noise of the text",
    "in English, small and then 4.9%",
    "{:.1f}%, then {:.1f}%: a change of {:+.1f} to {:+.1f} points",
    (two, three, low, high),
    low > 0,
  )
  dense = [gains.value("gain", corpus=dense_name(config), order=n) for n in (2, 3)]
  yield ex.Claim(
    f"On {english}, the gain at order 2 is small: under half that at order 3",
    "in English, small and then 4.9%",
    "{:.1f}%, then {:.1f}%",
    (two, three),
    two < three / 2,
    "The paper puts its small gain down to a small vocabulary. With ours cut to "
    f"{config.dense_vocabulary:,} words, the gains are {dense[0]:.1f}% and "
    f"{dense[1]:.1f}%."
    if config.dense_vocabulary
    else "",
  )
