"""Experiments: grids of cells, each a measurement of some models on a corpus."""

from snmjax.experiments.data import BILLION_WORD, Data
from snmjax.experiments.design import Cell, Setup, new_config, study_config
from snmjax.experiments.lab import Lab
from snmjax.experiments.plots import Plot, Report
from snmjax.experiments.reports import Claim, Results, Table, gain
from snmjax.experiments.runner import run

__all__ = [
  "BILLION_WORD",
  "Cell",
  "Claim",
  "Data",
  "Lab",
  "Plot",
  "Report",
  "Results",
  "Setup",
  "Table",
  "gain",
  "new_config",
  "run",
  "study_config",
]
