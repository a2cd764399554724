"""Shows which rows and channels gave a word its probability.

snmjax explain --model=model.snm --context="the united" --word=states
"""

from absl import flags

from snmjax import api
from snmjax.cli import options, report


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.context(values)
  options.required(values, "word", "The word to explain, or </s>.")
  options.top(values)
  options.as_json(values)


def run(values: flags.FlagValues) -> None:
  document = options.document(values, api.load(values.model))
  reasons = document.explain(values.context, values.word)
  total = sum(reason.contribution for reason in reasons)
  terms = [
    reason._asdict() | {"share": reason.contribution / total}
    for reason in reasons[: values.top or None]
  ]
  report.print_facts(
    {"word": values.word, "probability": total, "terms": terms}, values.json
  )
