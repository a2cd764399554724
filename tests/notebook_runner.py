"""Runs a notebook's cells in IPython, and saves its plots in the current folder.

Usage: python notebook_runner.py NOTEBOOK PARAMETERS
PARAMETERS is code, which runs after the cell that is tagged `parameters`.
"""

import sys

import matplotlib
import nbformat
from IPython.core.interactiveshell import InteractiveShell
from matplotlib import pyplot


def main(path, parameters):
  matplotlib.use("agg")
  pyplot.show = lambda: None
  shell = InteractiveShell.instance(colors="nocolor")
  for cell in nbformat.read(path, as_version=4).cells:
    if cell.cell_type == "code":
      shell.run_cell(cell.source).raise_error()
    if "parameters" in cell.metadata.get("tags", ()):
      shell.run_cell(parameters).raise_error()
  for number in pyplot.get_fignums():
    pyplot.figure(number).savefig(f"plot{number}.png")


if __name__ == "__main__":
  main(*sys.argv[1:])
