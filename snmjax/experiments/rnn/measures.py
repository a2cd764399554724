"""The baseline's cells. A network is trained once, and its scores serve them all."""

from collections.abc import Mapping
from typing import Any

from snmjax.experiments import measures
from snmjax.experiments.data import Data
from snmjax.experiments.design import Setup
from snmjax.experiments.lab import Lab
from snmjax.experiments.rnn import fit
from snmjax.host import timing
from snmjax.tasks import mix


def _trained(lab: Lab, data: Data, overrides: Mapping[str, Any]) -> dict[str, Any]:
  """Returns a row for each of `epochs`, and the last one's scores by text."""
  files = lab.files(data)

  def make() -> dict[str, Any]:
    rows, scores, seconds, start = [], {}, 0.0, timing.cpu_seconds()
    for model in fit.epochs(
      files.train, {**overrides, "text.min_count": files.min_count}
    ):
      seconds += timing.cpu_seconds() - start
      scores = {name: model.score_tokens(path) for name, path in files.texts.items()}
      row = {name: measures.perplexity_of(score_N) for name, score_N in scores.items()}
      size = model.info()["parameters"]
      rows.append(row | {"parameters": size, "train_seconds": seconds})
      start = timing.cpu_seconds()
    return {"epochs": rows, **scores}

  for name in ("valid", "test"):
    lab.text(data, name)  # Refuses a corpus without one before any training.
  return lab.remember(lab.key("rnn", data, overrides), make)


def after_epoch(
  lab: Lab, data: Data, overrides: Mapping[str, Any], epoch: int
) -> dict[str, Any]:
  """Perplexities after an epoch, and the CPU time of training up to its end."""
  return _trained(lab, data, overrides)["epochs"][epoch - 1]


def mixture(
  lab: Lab, data: Data, overrides: Mapping[str, Any], setup: Setup
) -> dict[str, Any]:
  """Perplexities of the final network interpolated with a count-based model."""
  members = _trained(lab, data, overrides), lab.trained(setup)
  weight_2 = mix.mix_weights([member["valid"] for member in members])
  return {"network_weight": weight_2[0]} | {
    name: measures.perplexity_of(mix.mix_scores([m[name] for m in members], weight_2))
    for name in lab.files(data).texts
  }
