"""A recurrent network against SNM, and mixed with it (Pelemans et al., Table 3).

snmjax experiment --config=rnn --workdir=runs/rnn

Takes 22 CPU minutes. Result: RNN 100.9, RNNME 92.94, snm10_skip 133.3, and RNNME +
snm10_skip 87.92.

RNNME has MaxEnt connections up to rnn.order, and RNN has none. Their state is emptied
at each sentence, unless rnn.across_sentences is set.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import config as configs
from snmjax import errors
from snmjax import experiments as ex
from snmjax.experiments import measures, papers
from snmjax.experiments.rnn import fit
from snmjax.experiments.rnn import measures as rnn_measures

NETWORKS = {"RNN": {"order": 1}, "RNNME": {}}

TINY = {
  "networks": ("RNNME",),
  "models": ("kn5",),
  "mix_with": ("kn5",),
  "rnn.embedding": 8,
  "rnn.hidden": 16,
  "rnn.clusters": 10,
  "rnn.direct.size": 10_000,
  "rnn.fit.epochs": 2,
  "rnn.fit.lanes": 4,
}
# The paper gives the hidden units, order and epochs. Its 20 billion MaxEnt weights are
# more than 32 bits can index.
PAPER = {
  "networks": ("RNNME",),
  "models": ("kn5", "snm10_skip"),
  "mix_with": ("snm10_skip",),
  "rnn.hidden": 1024,
  "rnn.order": 10,
  "rnn.fit.epochs": 10,
  "rnn.direct.size": fit.MAX_TABLE,
  "rnn.embedding": 256,
  "rnn.clusters": 1000,
  "rnn.places": 256,
  "rnn.fit.learning_rate": 1e-3,
  "rnn.fit.weight_decay": 0.0,
  "rnn.fit.dropout": 0.0,
  "model.fit.max_events": papers.SNM_EVENTS,
  **papers.SNM_BILLION_WORD,
}


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    networks=tuple(NETWORKS),
    rnn=fit.get_settings(),
    models=("kn5", "plre4", "glm5", "maxent5", "snm10_skip", "gated", "gated_large"),
    mix_with=("snm10_skip", "gated_large"),
    tiny=TINY,
    paper=PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  fit.check(config.rnn, "rnn.")
  data = ex.Data.of(config)
  names = dict.fromkeys([*config.models, *config.mix_with])
  setups = {name: ex.Setup(name, data) for name in names}
  yield from measures.perplexity_cells(setups)
  for network in config.networks:
    errors.require_choice("networks", network, NETWORKS)
    keys = configs.flat(config.rnn) | NETWORKS[network] | {"seed": config.seed}
    for epoch in range(1, config.rnn.fit.epochs + 1):
      labels = {"model": network, "epoch": epoch}
      yield ex.Cell(labels, rnn_measures.after_epoch, data, keys, epoch)
    for name in config.mix_with:
      labels = {"model": f"{network} + {name}"}
      yield ex.Cell(labels, rnn_measures.mixture, data, keys, setups[name])


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  alone = ex.Results([row for row in results.rows if "train_seconds" in row])
  mixed = ex.Results([row for row in results.rows if "network_weight" in row])
  columns = "model", "epoch", "valid", "test", "parameters", "train_seconds"
  yield alone.table("Perplexity and CPU time", *columns)
  yield mixed.table("Mixtures", "model", "network_weight", "valid", "test")
  title = f"Perplexity against training time on {config.corpus}; a point an epoch"
  yield ex.Plot("time", title, alone, "train_seconds", log_x=True)

  last = alone.where(model="RNNME", epoch=config.rnn.fit.epochs)
  snm, both = results.values("snm10_skip", "RNNME + snm10_skip")
  rnnme = last.value()
  yield ex.Claim(
    "SNM10-skip is within 5% of RNNME",
    "52.9 against 51.3",
    "{:.1f} against {:.1f}",
    (snm, rnnme),
    snm < 1.05 * rnnme,
    "The published 3% is against an Elman network on a billion words, and this network "
    "is an LSTM. On 44M words, the paper too finds RNNME 13% ahead (Table 4).",
  )
  gain = ex.gain(min(snm, rnnme), both)
  yield ex.Claim("Their mixture beats both", "by 20%", "by {:.1f}%", (gain,), gain > 0)
  cost = last.value("train_seconds") / alone.value("train_seconds", model="snm10_skip")
  yield ex.Claim(
    "RNNME takes several times as long to train as SNM10-skip",
    "12 times",
    "{:.1f} times",
    (cost,),
    cost > 3,
  )
