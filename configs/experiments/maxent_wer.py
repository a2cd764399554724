"""Word error rate after rescoring with MaxEnt models (Chen et al., Table 2).

snmjax experiment --config=maxent_wer --workdir=runs/maxent_wer \\
  --config.data_dir=DIR

Takes 2 CPU minutes. Result: WER 13.35 with KN5, and 13.29 with skip-gram MaxEnt too.
Every difference is within noise, so these lists neither bear the claims out nor refute
them.

data_dir holds nbest/asr/ with lm_train.txt, nbest.tsv and reference.tsv, in the forms
that `snmjax rescore` reads. Each MaxEnt model is a feature beside KN5, and NCE's scores
are not normalised. Half of the lists tune the weights; the figures are of the others.
With "no model", the features are the lists' scores, lengths and ranks alone.
"""

import itertools
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import papers
from snmjax.experiments.data import written
from snmjax.tasks import rescore

_FIRST, _NO_MODEL, _KN = "first hypothesis", "no model", "KN5"
_NCE, _SAMPLED = "nce, skip-grams too", "sampled_softmax, skip-grams too"
_ONLY_SCORE = {"model": 0.0, "words": 0.0, "rank": 0.0}


class System(NamedTuple):
  """Some models, and more arguments of `rescore`."""

  setups: Sequence[ex.Setup]
  options: dict[str, Any]


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    corpus="nbest/asr",
    features=tuple(papers.MAXENT_FEATURES),
    vocabulary=0,  # The most words that MaxEnt knows; 0 for all, as KN5 does.
    tiny={"features": ("n-grams",), **papers.TINY_MAXENT},
    paper={"vocabulary": 245_000, **papers.MAXENT_TRAINING},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  kn = ex.Setup("kn5", data)
  systems = {
    _FIRST: System([kn], {"weights": _ONLY_SCORE | {"score": 0.0}}),
    _NO_MODEL: System([kn], {"weights": {"model": 0.0}}),
    _KN: System([kn], {}),
  }
  pairs = [(_NO_MODEL, _FIRST), (_KN, _FIRST), (_KN, _NO_MODEL)]
  more = {"text.max_vocab": config.vocabulary} if config.vocabulary else {}
  for features, loss in itertools.product(config.features, ("nce", "sampled_softmax")):
    setup = papers.sampled_maxent(features, loss, data, **more)
    name = f"{loss}, {features}"
    systems[name] = System([kn, setup], {"unnormalized": loss == "nce"})
    pairs.append((name, _KN))
  pairs += [(_NCE, _SAMPLED)] * (_NCE in systems)
  for name, other in pairs:
    labels = {"model": name, "against": other}
    yield ex.Cell(labels, paired, systems[name], systems[other], data.lists())


def paired(
  lab: ex.Lab, system: System, other: System, lists: Sequence[pathlib.Path]
) -> dict[str, Any]:
  """The WER of two systems, and their difference with its paired 95% interval."""
  nbest, reference = lists
  before, after = (
    rescore.rescore(list(map(lab.model, setups)), nbest, reference, **options).best
    for setups, options in (other, system)
  )
  # Lists of just the two choices make `rescore` compare them, on the same half.
  lines = (f"{key}\t0\t{before[key]}\n{key}\t1\t{after[key]}" for key in before)
  path = written(lab.folder / f"{lab.key(before, after)}.tsv", lines)
  model = lab.model(system.setups[0])
  found = rescore.rescore(model, path, reference, weights=_ONLY_SCORE).report
  assert found
  low, high = found.change_interval
  return {
    "wer": found.after,
    "wer_against": found.before,
    "change": found.change,
    "change_low": low,
    "change_high": high,
  }


def _figures(results: ex.Results, model: str, against: str) -> list[float]:
  """Returns both WERs, and the ends of their difference's interval."""
  metrics = "wer", "wer_against", "change_low", "change_high"
  return [results.value(metric, model=model, against=against) for metric in metrics]


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield ex.Table("WER, and each difference with its 95% interval", results.rows)
  no_model, first, *_ = _figures(results, _NO_MODEL, _FIRST)
  sampled, kn, low, high = figures = _figures(results, _SAMPLED, _KN)
  yield ex.Claim(
    "MaxEnt with skip-grams lowers the 5-gram's WER",
    "20.72 to 20.29",
    "{1:.2f} to {0:.2f} ({2:+.2f} to {3:+.2f})",
    figures,
    sampled < kn,
    f"Tuning the weights with no model at all moves the WER from {first:.2f} to "
    f"{no_model:.2f}. KN5 then takes it to {kn:.2f}.",
    is_noise=low <= 0 <= high,
  )
  nce, sampled, low, high = figures = _figures(results, _NCE, _SAMPLED)
  yield ex.Claim(
    "Unnormalised NCE is within 0.1 of normalised sampled softmax, or better",
    "20.31 against 20.29",
    "{:.2f} against {:.2f} ({:+.2f} to {:+.2f})",
    figures,
    nce < sampled + 0.1,
    is_noise=low <= 0.1 <= high,
  )
