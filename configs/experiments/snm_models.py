"""SNM against other models, with parameter counts (Pelemans et al., Table 3).

snmjax experiment --config=snm_models --workdir=runs/snm_models

Takes 8 CPU minutes. Result: SNM10-skip 128.6, KN5 141.2, and a mixture of all 119.1.

SBO is stupid back-off, and HSME is MaxEnt with a softmax factored by class.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.config import get_config as get_model_config
from snmjax.experiments import data as corpora
from snmjax.experiments import measures, papers

_SHUFFLED = "sentences drawn at random"


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.SNM_SKIP,
    epochs=get_model_config("maxent5_class").fit.epochs,  # Of HSME.
    causes=True,  # Adds the cells that look into the claims that fail.
    tiny=papers.TINY_SNM | {"epochs": 1},
    paper=papers.SNM_SKIP_PAPER
    | {"causes": False, "model.fit.max_events": papers.SNM_EVENTS},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  # The paper's scale sets keys for SNM that MaxEnt has too.
  hsme = {"fit.loss": "softmax", "fit.epochs": config.epochs}
  setups = {
    "KN5": ex.Setup("kn5", data),
    "SBO": ex.Setup("stupid5", data),
    "SNM5": ex.Setup("snm5_loo", data),
    "SNM5-skip": papers.leave_one_out("snm5_skip", data, config.events),
    "SNM10-skip": papers.leave_one_out("snm10_skip", data, config.events),
    "HSME": ex.Setup("maxent5_class", data, hsme),
  }
  yield from measures.perplexity_cells(setups)
  yield ex.Cell({"model": "all"}, measures.mixture, list(setups.values()))
  if config.causes:
    # The benchmark's test sentences come from the articles that it trains on.
    drawn = ex.Data.of(config, train_share=corpora.MOST_TRAIN_SHARE)
    unpenalised = hsme | {"penalty.l1": 0.0, "penalty.l2": 0.0}
    yield from measures.perplexity_cells(
      {
        "HSME, no penalty": ex.Setup("maxent5_class", data, unpenalised),
        "HSME, no classes": ex.Setup("maxent5_exact", data),
        f"KN5, {_SHUFFLED}": ex.Setup("kn5", drawn),
        f"SNM10-skip, {_SHUFFLED}": papers.leave_one_out(
          "snm10_skip", drawn, config.events
        ),
      }
    )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Size and perplexity", "model", "parameters", "valid", "test")
  kn, sbo, hsme, five, ten = results.values(
    "KN5", "SBO", "HSME", "SNM5-skip", "SNM10-skip"
  )
  gain = ex.gain(kn, ten)
  drawn = ex.gain(*results.values(f"KN5, {_SHUFFLED}", f"SNM10-skip, {_SHUFFLED}"))
  yield ex.Claim(
    "SNM10-skip beats KN5 by 20% or more",
    "21.7%",
    "{:.1f}%",
    (gain,),
    gain >= 20,
    "The benchmark draws its test sentences from the documents that it trains on. "
    f"Split that way, this corpus gives a gain of {drawn:.1f}%." * config.causes,
  )
  small, large = results.values("SNM10-skip", "SNM5-skip", metric="parameters")
  yield ex.Claim(
    "SNM10-skip beats SNM5-skip, with fewer parameters",
    "52.9 against 54.2, with 53%",
    "{:.1f} against {:.1f}, with {:.0%}",
    (ten, five, small / large),
    ten < five and small < large,
  )
  without = results.values("HSME, no penalty", "HSME, no classes")
  yield ex.Claim(
    "SBO and HSME are both worse than KN5",
    "87.9 and 101.3 against 67.6",
    "{:.1f} and {:.1f} against {:.1f}",
    (sbo, hsme, kn),
    min(sbo, hsme) > kn,
    "Our HSME has a penalty, and clustered word classes. Without the penalty it gives "
    "{:.1f}, and without the classes {:.1f}.".format(*without)
    * config.causes,
  )
