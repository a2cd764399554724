"""Measures a text's perplexity, reading it in order; or compares two models on it.

snmjax eval --model=model.snm --text=test.txt --details
snmjax eval --model=old.snm --model=new.snm --text=test.txt
"""

import dataclasses
from typing import Any

from absl import flags

import snmjax
from snmjax.cli import options, records, report
from snmjax.errors import Error
from snmjax.tasks.evaluate import Evaluation


def define(values: flags.FlagValues) -> None:
  options.required(
    values, "model", "A model or ARPA file. Give two to test if they differ.", many=True
  )
  options.required(values, "text", "A text file, a pipe or -, compressed or not.")
  options.switch(
    values,
    "details",
    "Add each order's hit rate, and the perplexity of its seen and unseen n-grams.",
  )
  records.define(values)
  options.encoding(values)
  options.as_json(values)


def _facts(evaluation: Evaluation) -> dict[str, Any]:
  facts = dataclasses.asdict(evaluation)
  if not evaluation.orders:
    del facts["orders"]
  return facts


def run(values: flags.FlagValues) -> None:
  if len(values.model) > 2:
    raise Error(f"--model is given {len(values.model)} times; eval takes one or two.")
  model, *others = map(snmjax.load, values.model)
  source = records.source(values, values.text, model.reader.tokenizer.blank_is_sentence)
  if not others:
    evaluation = model.evaluate(source, details=values.details)
    report.print_facts(_facts(evaluation), values.json)
    return
  comparison = model.compare(others[0], source, details=values.details)
  facts = dataclasses.asdict(comparison)
  facts["models"] = [
    {"model": path} | _facts(evaluation)
    for path, evaluation in zip(values.model, comparison.models, strict=True)
  ]
  if not values.json:
    facts = dict(zip(("first", "second"), facts.pop("models"), strict=True)) | facts
  report.print_facts(facts, values.json)
