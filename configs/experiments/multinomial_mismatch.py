"""Leave-one-out against held-out text, if mismatched (Chelba and Pereira, Table 4).

snmjax experiment --config=multinomial_mismatch --workdir=runs/multinomial_mismatch \\
  --config.data_dir=DIR

Takes 2 CPU minutes. Result: held-out training 264.1, leave-one-out 284.5, no adjustment
352.5. On repeated text, leave-one-out gives 834.1.

data_dir holds brown/: one text file for each source, and valid and test texts (named
like news.valid.txt) that most sources are unlike. The default is the Brown corpus by
genre, tested on news. For the paper's scale, burmese/ holds web.txt and target.txt.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="brown",
    min_count=2,
    causes=True,  # Adds the cells that look into the claim that fails.
    tiny={"train_words": 700, **papers.TINY_SNM},
    paper={"corpus": "burmese", "causes": False, "model.meta.table_size": 200_000_000},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  yield from measures.perplexity_cells(
    {
      "KN5": ex.Setup("kn5", data),
      "Katz5": ex.Setup("katz5", data),
      "unadjusted": ex.Setup("snm5", data, {"meta.set": "none"}),
      "leave-one-out": ex.Setup("snm5_loo", data),
      "unlexicalized": ex.Setup("snm5", data),
      "feature_only": ex.Setup("snm5", data, {"meta.set": "feature_only"}),
      "lexicalized": ex.Setup(
        "snm5", data, {"meta.set": "lexicalized", "fit.epochs": 1}
      ),
    }
  )
  if not config.causes:
    return
  # Web text repeats itself, and leaving an event out leaves its repeats in.
  twice = ex.Data.of(config, copies=2)
  yield from measures.perplexity_cells(
    {
      "unadjusted, text twice": ex.Setup("snm5", twice, {"meta.set": "none"}),
      "leave-one-out, text twice": ex.Setup("snm5_loo", twice),
      "unlexicalized, text twice": ex.Setup("snm5", twice),
    }
  )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Perplexity", "model", "valid", "test")
  kn, raw, poisson, plain, lexical = results.values(
    "KN5", "unadjusted", "leave-one-out", "unlexicalized", "lexicalized"
  )
  left_out, unadjusted = results.values(
    "leave-one-out, text twice", "unadjusted, text twice"
  )
  best = min(plain, lexical)
  yield ex.Claim(
    "On mismatched text, held-out training beats leave-one-out and KN5",
    "352 against 1,285 and 615",
    "{:.1f} against {:.1f} and {:.1f}",
    (best, poisson, kn),
    best < min(poisson, kn),
  )
  yield ex.Claim(
    "There, leave-one-out is worse than no adjustment",
    "1,285 against 710",
    "{:.1f} against {:.1f}",
    (poisson, raw),
    poisson > raw,
    "The paper's text was from the web, which repeats itself. With every training "
    f"sentence counted twice, the two give {left_out:,.1f} and {unadjusted:,.1f}."
    * config.causes,
  )
  yield ex.Claim(
    "There, lexicalised meta-features beat unlexicalised ones",
    "352 against 559",
    "{:.1f} against {:.1f}",
    (lexical, plain),
    lexical < plain,
  )
