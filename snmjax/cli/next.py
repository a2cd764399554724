"""Lists the likeliest next words, each with a tab and its probability.

snmjax next --model=model.snm --context="the united" --prefix=st
"""

from absl import flags

from snmjax import api
from snmjax.cli import options, report


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.context(values)
  options.string(values, "prefix", "List only words that begin with this.", "")
  options.top(values)
  options.as_json(values)


def run(values: flags.FlagValues) -> None:
  document = options.document(values, api.load(values.model))
  predictions = document.next_words(values.context, values.prefix, values.top)
  if values.json:
    words = [prediction._asdict() for prediction in predictions]
    report.print_facts({"words": words}, as_json=True)
    return
  for word, probability in predictions:
    print(f"{word}\t{probability:.6g}")
