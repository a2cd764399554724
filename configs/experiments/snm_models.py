"""SNM against other models, with parameter counts (Pelemans et al., Table 3).

snmjax experiment --config=snm_models --workdir=runs/snm_models

Takes 151 seconds of CPU time (measured on a shared machine). Result: SNM10-skip 133.3,
KN5 141.2, and a mixture of all 122.3.

SBO is stupid back-off, and HSME is MaxEnt with a softmax factored by class.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.config import get_config as get_model_config
from snmjax.experiments import measures, papers

_MODELS = {
  "KN5": "kn5",
  "SBO": "stupid5",
  "SNM5": "snm5_loo",
  "SNM5-skip": "snm5_skip",
  "SNM10-skip": "snm10_skip",
  "HSME": "maxent5_class",
}


def get_config() -> ConfigDict:
  return ex.new_config(cells, report, paper=papers.SNM_BILLION_WORD)


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  setups = {label: ex.Setup(name, data) for label, name in _MODELS.items()}
  # The paper's scale sets leave-one-out for SNM, which MaxEnt's keys must not take.
  fit = get_model_config(_MODELS["HSME"]).fit
  setups["HSME"] = ex.Setup(
    _MODELS["HSME"], data, {"fit.loss": fit.loss, "fit.epochs": fit.epochs}
  )
  yield from measures.perplexity_cells(setups)
  yield ex.Cell({"model": "all"}, measures.mixture, list(setups.values()))


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Size and perplexity", "model", "parameters", "valid", "test")
  kn, sbo, hsme, five, ten = results.values(
    "KN5", "SBO", "HSME", "SNM5-skip", "SNM10-skip"
  )
  gain = ex.gain(kn, ten)
  yield ex.Claim(
    "SNM10-skip beats KN5 by 20% or more",
    "21.7%",
    "{:.1f}%",
    (gain,),
    gain >= 20,
    "Skip-grams are sparse, and this corpus is 900 times smaller.",
  )
  small, large = results.values("SNM10-skip", "SNM5-skip", metric="parameters")
  yield ex.Claim(
    "SNM10-skip beats SNM5-skip, with fewer parameters",
    "52.9 against 54.2, with 53%",
    "{:.1f} against {:.1f}, with {:.0%}",
    (ten, five, small / large),
    ten < five and small < large,
  )
  yield ex.Claim(
    "SBO and HSME are both worse than KN5",
    "87.9 and 101.3 against 67.6",
    "{:.1f} and {:.1f} against {:.1f}",
    (sbo, hsme, kn),
    min(sbo, hsme) > kn,
    "Our HSME is penalised, and has word classes from the exchange algorithm.",
  )
