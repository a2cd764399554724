"""Chen et al., on sampling for MaxEnt: the `maxent_*` experiments."""

import itertools
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from snmjax.experiments import measures, papers
from snmjax.experiments.data import Data, written
from snmjax.experiments.design import Cell, Cells, Setup
from snmjax.experiments.lab import Lab
from snmjax.experiments.plots import Report
from snmjax.experiments.reports import AGAINST, FROM_TO, Claim, Results, Table
from snmjax.tasks import rescore

_LOSSES = "nce", "sampled_softmax"
_FIRST, _NO_MODEL, _KN = "first hypothesis", "no model", "KN5"
_NCE, _SAMPLED = "nce, skip-grams too", "sampled_softmax, skip-grams too"
_ONLY_SCORE = {"model": 0.0, "words": 0.0, "rank": 0.0}


def samplers_cells(config: ConfigDict) -> Cells:
  grid = itertools.product(config.features, config.cutoffs, config.losses)
  for features, cutoff, loss in grid:
    labels = {"features": features, "cutoff": cutoff, "model": loss}
    setup = papers.sampled_maxent(features, loss, Data.of(config), cutoff)
    yield Cell(labels, measures.unless_diverged, setup)


def samplers_report(config: ConfigDict, results: Results) -> Report:
  columns = "features", "cutoff", "model", "parameters", "test", "epochs", "outcome"
  yield results.table("Test perplexity, after the best number of epochs", *columns)
  runs = results.where(model="importance").rows
  diverged = sum(row["diverged"] for row in runs)
  worsened = sum(row["epochs"] <= 2 for row in runs if not row["diverged"])
  said = "Importance sampling blows up or gets worse after one or two epochs"
  ours = "{} blow up and {} get worse, of {}"
  counts = (diverged, worsened, len(runs)) if runs else ()
  held = diverged + worsened == len(runs)
  yield Claim(said, "4 runs of 4 diverge", ours, counts, held)
  plain, skips = (results.where(features=f, cutoff=2) for f in papers.MAXENT_FEATURES)
  nce, sampled = plain.values("nce", "sampled_softmax")
  said = "NCE is a little worse than sampled softmax: by under 10%"
  published = "100.8 against 91.8"
  yield Claim(said, published, AGAINST, (nce, sampled), sampled < nce < 1.1 * sampled)
  more = skips.value(model="sampled_softmax")
  said = "Skip-grams lower the perplexity"
  yield Claim(said, "91.8 to 83.5", FROM_TO, (sampled, more), more < sampled)
  cut = results.value(features="n-grams", cutoff=3, model="sampled_softmax")
  said = "A higher cut-off raises it"
  yield Claim(said, "91.8 to 103.2", FROM_TO, (sampled, cut), cut > sampled)


def importance_cells(config: ConfigDict) -> Cells:
  def cell(name: str, loss: str, samples: int, **more: float) -> Cell:
    more["fit.samples"] = samples
    setup = papers.sampled_maxent("n-grams", loss, Data.of(config), 2, **more)
    return Cell({"samples": samples, "model": name}, measures.unless_diverged, setup)

  for samples in config.samples:
    yield from (cell(loss, loss, samples) for loss in ("importance", "sampled_softmax"))
  for rate in config.slower_rates if config.samples else ():
    name, slower = f"importance, learning rate {rate:g}", {"fit.learning_rate": rate}
    yield cell(name, "importance", min(config.samples), **slower)


def importance_report(config: ConfigDict, results: Results) -> Report:
  title = "Test perplexity"
  yield results.table(title, "samples", "model", "test", "epochs", "outcome")
  for samples in sorted({min(config.samples), max(config.samples)}):
    own = results.where(samples=samples)
    importance, sampled = own.values("importance", "sampled_softmax")
    blew_up = own.value("diverged", model="importance") == 1
    yield Claim(
      f"With {samples:,} samples, sampled softmax beats importance sampling",
      "it converges, and the other "
      + ("does too, but higher" if samples > 1000 else "diverges"),
      "{:.1f} against " + ("divergence" if blew_up else "{:.1f}"),
      (sampled,) if blew_up else (sampled, importance),
      blew_up or sampled < importance,
    )


def log_z_cells(config: ConfigDict) -> Cells:
  for features in config.features:
    setups = {
      loss: papers.sampled_maxent(features, loss, Data.of(config)) for loss in _LOSSES
    }
    yield from measures.perplexity_cells(setups, features=features)


def log_z_report(config: ConfigDict, results: Results) -> Report:
  columns = "features", "model", "log_z_mean", "log_z_variance", "test"
  yield results.table("ln Z", *columns)
  for features in config.features:
    own = results.where(features=features)
    nce, sampled = own.values(*_LOSSES, metric="log_z_variance")
    said = (
      f"With {features}, ln Z has under half the variance by NCE as by sampled softmax"
    )
    ours = "{:.3f} against {:.3f}"
    yield Claim(said, "much smaller", ours, (nce, sampled), nce < sampled / 2)


class System(NamedTuple):
  """Some models, and more arguments of `rescore`."""

  setups: Sequence[Setup]
  options: dict[str, Any]


def wer_cells(config: ConfigDict) -> Cells:
  data = Data.of(config)
  kn = Setup("kn5", data)
  systems = {
    _FIRST: System([kn], {"weights": _ONLY_SCORE | {"score": 0.0}}),
    _NO_MODEL: System([kn], {"weights": {"model": 0.0}}),
    _KN: System([kn], {}),
  }
  pairs = [(_NO_MODEL, _FIRST), (_KN, _FIRST), (_KN, _NO_MODEL)]
  more = {"text.max_vocab": config.vocabulary} if config.vocabulary else {}
  for features, loss in itertools.product(config.features, _LOSSES):
    setup = papers.sampled_maxent(features, loss, data, **more)
    name = f"{loss}, {features}"
    systems[name] = System([kn, setup], {"unnormalized": loss == "nce"})
    pairs.append((name, _KN))
  pairs += [(_NCE, _SAMPLED)] * (_NCE in systems)
  for name, other in pairs:
    labels = {"model": name, "against": other}
    yield Cell(labels, _paired, systems[name], systems[other], data.lists())


def _paired(
  lab: Lab, system: System, other: System, lists: Sequence[pathlib.Path]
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
  change = measures.with_interval("change", found.change, found.change_interval)
  return {"wer": found.after, "wer_against": found.before, **change}


def _figures(results: Results, model: str, against: str) -> list[float]:
  """Returns both WERs, and the ends of their difference's interval."""
  metrics = "wer", "wer_against", "change_low", "change_high"
  return [results.value(metric, model=model, against=against) for metric in metrics]


def wer_report(config: ConfigDict, results: Results) -> Report:
  yield Table("WER, and each difference with its 95% interval", results.rows)
  no_model, first, *_ = _figures(results, _NO_MODEL, _FIRST)
  sampled, kn, low, high = figures = _figures(results, _SAMPLED, _KN)
  said = "MaxEnt with skip-grams lowers the 5-gram's WER"
  ours = "{1:.2f} to {0:.2f} ({2:+.2f} to {3:+.2f})"
  note = (
    f"Tuning the weights with no model at all moves the WER from {first:.2f} to "
    f"{no_model:.2f}. KN5 then takes it to {kn:.2f}."
  )
  is_noise = low <= 0 <= high
  yield Claim(said, "20.72 to 20.29", ours, figures, sampled < kn, note, is_noise)
  nce, sampled, low, high = figures = _figures(results, _NCE, _SAMPLED)
  said = "Unnormalised NCE is within 0.1 of normalised sampled softmax, or better"
  published = "20.31 against 20.29"
  ours = "{:.2f} against {:.2f} ({:+.2f} to {:+.2f})"
  is_noise = low <= 0.1 <= high
  yield Claim(said, published, ours, figures, nce < sampled + 0.1, is_noise=is_noise)
