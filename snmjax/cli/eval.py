"""Measures a text's perplexity, reading it in order.

snmjax eval --model=model.snm --text=test.txt
"""

import dataclasses

from absl import flags

import snmjax
from snmjax.cli import options, report


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.required(values, "text", "A text file, a pipe or -, compressed or not.")
  options.encoding(values)
  options.as_json(values)


def run(values: flags.FlagValues) -> None:
  evaluation = snmjax.load(values.model).evaluate(values.text, values.encoding)
  report.print_facts(dataclasses.asdict(evaluation), values.json)
