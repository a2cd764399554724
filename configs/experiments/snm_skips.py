"""Skip-grams in one model, or interpolated with n-grams (Pelemans et al., Table 2).

snmjax experiment --config=snm_skips --workdir=runs/snm_skips

The default fits SNM on held-out text; the paper's scale uses leave-one-out.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(cells, report, paper=papers.SNM_BILLION_WORD)


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  setups = {
    "KN5": ex.Setup("kn5", data),
    "SNM5-skip": ex.Setup("snm5_skip", data),
    "skips alone": ex.Setup("snm5_skip", data, {"order": 1}),
  }
  yield from measures.perplexity_cells(
    setups, [("skips alone", "KN5"), ("SNM5-skip", "KN5")]
  )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Perplexity", "model", "valid", "test", "weights")
  joint, apart, both = results.values(
    "SNM5-skip", "skips alone + KN5", "SNM5-skip + KN5"
  )
  yield ex.Claim(
    "One model of skip-grams and n-grams beats interpolating the two",
    "54.2 against 56.5",
    "{:.1f} against {:.1f}",
    (joint, apart),
    joint < apart,
    "The skip-grams far outnumber the n-grams, which KN smooths better than SNM does.",
  )
  gain = ex.gain(joint, both)
  yield ex.Claim(
    "Adding KN5 to that model gains little: under 3%",
    "1.1%",
    "{:.1f}%",
    (gain,),
    gain < 3,
  )
