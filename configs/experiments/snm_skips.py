"""Skip-grams in one model, or interpolated with n-grams (Pelemans et al., Table 2).

snmjax experiment --config=snm_skips --workdir=runs/snm_skips

Takes 104 seconds of CPU time (measured on a shared machine). Result: joint 183.1,
interpolated 167.4; with held-out training, 167.4 and 166.2.

The claims are judged with the paper's leave-one-out training.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import errors
from snmjax import experiments as ex
from snmjax.config import get_config as get_model_config
from snmjax.experiments import measures, papers

_TRAININGS = {"leave-one-out": "snm5_loo", "held-out": "snm5"}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    **papers.SMALL | {"train_words": 200_000},
    trainings=tuple(_TRAININGS),
    tiny={"trainings": ("held-out",)},
    paper=papers.SNM_BILLION_WORD | {"trainings": ("leave-one-out",)},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data, skips = (
    ex.Data.of(config),
    {"extractors": get_model_config("snm5_skip").extractors},
  )
  mixtures = [("skips alone", "KN5"), ("SNM5-skip", "KN5")]
  for training in config.trainings:
    errors.require_choice("trainings", training, _TRAININGS)
    setups = {
      "KN5": ex.Setup("kn5", data),
      "SNM5-skip": ex.Setup(_TRAININGS[training], data, skips),
      "skips alone": ex.Setup(_TRAININGS[training], data, skips | {"order": 1}),
    }
    yield from measures.perplexity_cells(setups, mixtures, training=training)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.pivot("Test perplexity", ["model"], "training")
  joint, apart, both = results.where(training="leave-one-out").values(
    "SNM5-skip", "skips alone + KN5", "SNM5-skip + KN5"
  )
  yield ex.Claim(
    "One model of skip-grams and n-grams beats interpolating the two",
    "54.2 against 56.5",
    "{:.1f} against {:.1f}",
    (joint, apart),
    joint < apart,
    "On a text this small, leave-one-out with skip-grams does worse than KN5 alone. "
    "With held-out training the first claim fails narrowly, and the second holds.",
  )
  gain = ex.gain(joint, both)
  yield ex.Claim(
    "Adding KN5 to that model gains little: under 3%",
    "1.1%",
    "{:.1f}%",
    (gain,),
    gain < 3,
  )
