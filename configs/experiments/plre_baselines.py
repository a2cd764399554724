"""PLRE against Kneser-Ney and class trigrams (Parikh et al., Table 1).

snmjax experiment --config=plre_baselines --workdir=runs/plre_baselines \\
  --config.data_dir=DIR

Takes 59 seconds of CPU time (measured on a shared machine). Result: PLRE 140.3 against
int-MKN's 147.9 in English, and 247.1 against 265.5 in Russian.

data_dir holds russian/ with train.txt, valid.txt and test.txt; without it, add
--config.corpora=ptb. For the paper's scale it holds apnews/ and news-commentary-ru/.
The number of classes is chosen on the valid text.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers

_VARIANTS = {"BO-KN": (False, False), "int-KN": (True, False), "BO-MKN": (False, True)}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.PLRE_DEFAULT,
    classes=(256,),
    tiny={"classes": (8,)},
    paper=papers.PLRE_SMALL | {"classes": (32, 64, 128, 256, 512, 1024)},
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
    setups |= papers.kn_and_plre(data, 3)
    setups["int-MKN, tuned"] = ex.Setup(
      "kn5", data, {"order": 3, "discount.tune": True}
    )
    yield from measures.perplexity_cells(setups, corpus=corpus)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["model"], "corpus")
  gains = []
  for corpus, published in zip(
    config.corpora, ("95.2 against 98.9", "239.0 against 259.0"), strict=False
  ):
    own = results.where(corpus=corpus)
    kn, plre = own.values("int-MKN", "PLRE")
    best = min(row["test"] for row in own.rows if row["model"] != "PLRE")
    gains.append(ex.gain(kn, plre))
    yield ex.Claim(
      f"On {corpus}, PLRE beats every baseline, tuned discounts included",
      published,
      "{:.1f} against {:.1f}",
      (plre, best),
      plre < best,
    )
  if len(gains) == 2:
    yield ex.Claim(
      "It gains more over int-MKN in Russian than in English",
      "8.2% against 4.9%",
      "{1:.1f}% against {0:.1f}%",
      gains,
      gains[1] > gains[0],
    )
  english = results.where(corpus=config.corpora[0])
  classes = [row for row in english.rows if row["model"].startswith("class")]
  if classes:
    chosen, kn = (
      min(classes, key=lambda row: row["valid"])["test"],
      english.value(model="int-MKN"),
    )
    yield ex.Claim(
      "In English, the class model is worse than int-MKN",
      "119.7 against 100.1",
      "{:.1f} against {:.1f}",
      (chosen, kn),
      chosen > kn,
    )
