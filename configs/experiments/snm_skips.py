"""Skip-grams in one model, or interpolated with n-grams (Pelemans et al., Table 2).

snmjax experiment --config=snm_skips --workdir=runs/snm_skips

Takes 4 CPU minutes. Result: joint 130.1, interpolated 132.0, and KN5 alone 141.2.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells, report, **papers.SNM_SKIP, tiny=papers.TINY_SNM, paper=papers.SNM_SKIP_PAPER
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  setups = {
    "KN5": ex.Setup("kn5", data),
    "SNM5-skip": papers.leave_one_out("snm5_skip", data, config.events),
    "skips alone": papers.leave_one_out("snm5_skip", data, config.events, order=1),
  }
  mixtures = [("skips alone", "KN5"), ("SNM5-skip", "KN5")]
  yield from measures.perplexity_cells(setups, mixtures)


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
  )
  gain = ex.gain(joint, both)
  yield ex.Claim(
    "Adding KN5 to that model gains little: under 3%",
    "1.1%",
    "{:.1f}%",
    (gain,),
    gain < 3,
  )
