"""The share of each pattern that is seen once (Pickhardt et al., Table 6).

snmjax experiment --config=glm_singletons --workdir=runs/glm_singletons

Takes 4 CPU seconds. Result: singletons are 13.6% of the bigrams and 88.4% of the
5-grams.

For the paper's scale, data_dir holds wiki-en/train.txt. Sentence marks count as
words.
"""

import itertools
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import papers, sequences


def get_config() -> ConfigDict:
  return ex.new_config(
    cells, report, corpus="sotu", train_words=papers.GLM_WORDS, paper=papers.GLM_PAPER
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for words in range(5):
    for back in itertools.combinations(range(1, 5), words):
      places = range(max(back, default=0), -1, -1)
      name = " ".join("w" if place in (0, *back) else "-" for place in places)
      yield ex.Cell({"pattern": name}, sequences.singletons, ex.Data.of(config), back)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Seen once, in percent", "pattern", "of_total", "of_unique")
  shares = [results.value("of_total", pattern=" ".join("w" * n)) for n in range(1, 6)]
  yield ex.Claim(
    "The share of the text that is singletons grows with the order",
    "0.5%, 5.1%, 21.1%, 44.7%, 64.4%",
    ", ".join(["{:.1f}%"] * 5),
    shares,
    shares == sorted(shares),
  )
  gapped = max(
    row["of_total"]
    for row in results.rows
    if len(row["pattern"].split()) == 5 and "-" in row["pattern"]
  )
  yield ex.Claim(
    "Every 5-gram pattern with a gap has fewer singletons than the 5-gram",
    "at most 52.7% against 64.4%",
    "at most {:.1f}% against {:.1f}%",
    (gapped, shares[-1]),
    gapped < shares[-1],
  )
