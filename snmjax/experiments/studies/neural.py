"""The neural baseline. A network is trained once, and its scores serve each cell."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from snmjax import config as configs
from snmjax import errors
from snmjax.experiments import measures
from snmjax.experiments.data import Data
from snmjax.experiments.design import Cell, Cells, Setup
from snmjax.experiments.lab import Lab
from snmjax.experiments.plots import Plot, Report
from snmjax.experiments.reports import AGAINST, Claim, Results, gain
from snmjax.experiments.rnn import fit
from snmjax.host import timing

_NETWORKS = {"RNN": {"order": 1}, "RNNME": {}}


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


def _after_epoch(
  lab: Lab, data: Data, overrides: Mapping[str, Any], epoch: int
) -> dict[str, Any]:
  """Perplexities after an epoch, and the CPU time of training up to its end."""
  return _trained(lab, data, overrides)["epochs"][epoch - 1]


def _mixture(
  lab: Lab, data: Data, overrides: Mapping[str, Any], setup: Setup
) -> dict[str, Any]:
  """Perplexities of the final network interpolated with a count-based model."""
  members = _trained(lab, data, overrides), lab.trained(setup)
  row, weight_2 = measures.mixed(members, lab.files(data).texts)
  return {"network_weight": weight_2[0], **row}


def rnn_cells(config: ConfigDict) -> Cells:
  fit.check(config.rnn, "rnn.")
  data = Data.of(config)
  names = dict.fromkeys([*config.models, *config.mix_with])
  setups = {name: Setup(name, data) for name in names}
  yield from measures.perplexity_cells(setups)
  for network in config.networks:
    errors.require_choice("networks", network, _NETWORKS)
    keys = configs.flat(config.rnn) | _NETWORKS[network] | {"seed": config.seed}
    for epoch in range(1, config.rnn.fit.epochs + 1):
      labels = {"model": network, "epoch": epoch}
      yield Cell(labels, _after_epoch, data, keys, epoch)
    for name in config.mix_with:
      labels = {"model": f"{network} + {name}"}
      yield Cell(labels, _mixture, data, keys, setups[name])


def rnn_report(config: ConfigDict, results: Results) -> Report:
  alone = results.having("train_seconds")
  mixed = results.having("network_weight")
  columns = "model", "epoch", "valid", "test", "parameters", "train_seconds"
  yield alone.table("Perplexity and CPU time", *columns)
  yield mixed.table("Mixtures", "model", "network_weight", "valid", "test")
  title = f"Perplexity against training time on {config.corpus}; a point an epoch"
  yield Plot("time", title, alone, "train_seconds", log_x=True)

  last = alone.where(model="RNNME", epoch=config.rnn.fit.epochs)
  snm, both = results.values("snm10_skip", "RNNME + snm10_skip")
  rnnme = last.value()
  said = "SNM10-skip is within 5% of RNNME"
  published = "52.9 against 51.3"
  note = (
    "The published 3% is against an Elman network on a billion words, and this network "
    "is an LSTM. On 44M words, the paper too finds RNNME 13% ahead (Table 4)."
  )
  yield Claim(said, published, AGAINST, (snm, rnnme), snm < 1.05 * rnnme, note)
  won = gain(min(snm, rnnme), both)
  yield Claim("Their mixture beats both", "by 20%", "by {:.1f}%", (won,), won > 0)
  cost = last.value("train_seconds") / alone.value("train_seconds", model="snm10_skip")
  said = "RNNME takes several times as long to train as SNM10-skip"
  yield Claim(said, "12 times", "{:.1f} times", (cost,), cost > 3)
