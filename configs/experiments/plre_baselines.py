"""PLRE against Kneser-Ney and class trigrams (Parikh et al., Table 1).

snmjax experiment --config=plre_baselines --workdir=runs/plre_baselines \\
  --config.data_dir=DIR

Takes 4 CPU minutes. Result: untempered PLRE 141.7 against int-MKN's 147.9 in English,
and 251.4 against 265.5 in Russian, where 1,024 classes give 244.9.

data_dir holds russian/ with train.txt, valid.txt and test.txt; without it, add
--config.corpora=ptb. For the paper's scale it holds apnews/ and news-commentary-ru/.
The number of classes, and the untempered ranks, are chosen on the valid text.
"""

import math
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import ensembles, measures, papers

_VARIANTS = {"BO-KN": (False, False), "int-KN": (True, False), "BO-MKN": (False, True)}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.PLRE_DEFAULT,
    classes=(512, 1024),
    untempered_ranks=(10, 50),  # For a second PLRE, with the paper's objective.
    tiny={"classes": (8,), "untempered_ranks": (2,)},
    paper=papers.PLRE_SMALL
    | {"classes": (32, 64, 128, 256, 512, 1024), "untempered_ranks": ()},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for corpus in config.corpora:
    data = ex.Data.of(config, corpus)
    setups = {
      f"class-{count}": ex.Setup("class3", data, {"classes": count})
      for count in config.classes
    }
    for name, (interpolate, modified) in _VARIANTS.items():
      variant = {"discount.interpolate": interpolate, "discount.modified": modified}
      setups[name] = ex.Setup("kn5", data, {"order": 3, **variant})
    setups["int-MKN, tuned"] = ex.Setup(
      "kn5", data, {"order": 3, "discount.tune": True}
    )
    setups |= ensembles.pair(data, 3)
    if config.untempered_ranks:
      untempered = {"nmf.beta": 1.0, "tune_ranks": config.untempered_ranks}
      setups["PLRE, untempered"] = ex.Setup("plre3", data, untempered)
    yield from measures.perplexity_cells(setups, corpus=corpus)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["model"], "corpus")
  judged = "PLRE, untempered" if config.untempered_ranks else "PLRE"
  gains = []
  for corpus in config.corpora:
    own = results.where(corpus=corpus)
    kn, plre = own.values("int-MKN", judged)
    baselines = [row for row in own.rows if "PLRE" not in row["model"]]
    best = min(baselines, key=lambda row: row["test"])
    gains.append(ex.gain(kn, plre))
    yield ex.Claim(
      f"On {corpus}, PLRE with the paper's objective beats every baseline",
      "95.2 against 98.9 in English, 239.0 against 259.0 in Russian",
      "{:.1f} against {:.1f}",
      (plre, best["test"]),
      plre < best["test"],
      f"On {corpus}, the best baseline is {best['model']}. On the valid text it has "
      f"{best.get('valid', math.nan):.1f}, and this PLRE "
      f"{own.value('valid', model=judged):.1f}.",
    )
    if classes := [row for row in own.rows if row["model"].startswith("class")]:
      chosen = min(classes, key=lambda row: row["valid"])["test"]
      yield ex.Claim(
        f"On {corpus}, the best class model is worse than int-MKN",
        "119.7 against 100.1 in English, 284.1 against 260.2 in Russian",
        "{:.1f} against {:.1f}",
        (chosen, kn),
        chosen > kn,
      )
  # English first, then Russian.
  if [corpus in papers.RUSSIAN for corpus in config.corpora] == [False, True]:
    yield ex.Claim(
      "PLRE gains more over int-MKN on {1} than on {0}".format(*config.corpora),
      "8.2% in Russian against 4.9% in English",
      "{1:.1f}% against {0:.1f}%",
      gains,
      gains[1] > gains[0],
    )
