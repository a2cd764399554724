"""Tuning the ranks of PLRE's bigram and trigram (Parikh et al., Section 5.2).

snmjax experiment --config=plre_ranks --workdir=runs/plre_ranks

Takes 2 CPU minutes. Result: as published, 148.7 at rank 1, 142.2 at rank 10 and 143.1
at rank 50, against int-MKN's 147.9.

The bigram and the trigram have one rank. `plre3` departs from the paper twice: it caps
the rank of a small slice, and tempers its steps. This adds each in turn. For the
paper's scale, data_dir holds apnews/.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers

_PUBLISHED = "PLRE, as published"
_VARIANTS = {
  _PUBLISHED: {"nmf.beta": 1.0, "nmf.cells_per_rank": 1},
  "PLRE, capped": {"nmf.beta": 1.0},
  "PLRE, capped and tempered": {},
}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    min_count=2,
    ranks=(1, 10, 50),
    tiny={"ranks": (1, 4)},
    paper={"corpus": "apnews", "min_count": 2, "ranks": papers.PLRE_RANKS["apnews"]},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  yield from measures.perplexity_cells({"int-MKN": ex.Setup("kn5", data, {"order": 3})})
  for rank in config.ranks:
    setups = {
      name: ex.Setup("plre3", data, {"ranks": (rank,), **overrides})
      for name, overrides in _VARIANTS.items()
    }
    yield from measures.perplexity_cells(setups, rank=rank)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Perplexity", "model", "rank", "parameters", "valid", "test")
  yield ex.Plot("ranks", "PLRE trigram, by rank", results, "rank", "valid", log_x=True)
  # The paper tries 0.1% and 0.5% of the vocabulary.
  kn = results.value(model="int-MKN")
  size = results.value("vocabulary", model="int-MKN")
  tried = [
    row
    for row in results.where(model=_PUBLISHED).rows
    if 0.001 <= row["rank"] / size <= 0.0051
  ]
  if tried:
    best = min(tried, key=lambda row: row["valid"])
    yield ex.Claim(
      "A rank of 0.1% to 0.5% of the vocabulary is enough to beat int-MKN",
      "95.2 against 100.1",
      "{:.1f} against {:.1f}, at rank {}",
      (best["test"], kn, best["rank"]),
      best["test"] < kn,
    )
