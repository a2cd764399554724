"""Generates sentences, one a line.

snmjax sample --model=model.snm --prompt="the state" --temperature=0.8 --top_k=40
"""

from absl import flags

from snmjax import api
from snmjax.cli import options
from snmjax.tasks import generate


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.string(values, "prompt", "The words that every sentence starts with.", "")
  for name, default, text in (
    ("count", 5, "How many sentences to print."),
    ("seed", 0, "The same seed gives the same sentences."),
    ("top_k", 0, "Draw from only this many likeliest words; 0 for all."),
    ("max_tokens", generate.MAX_TOKENS, "Cut a sentence after drawing this many."),
  ):
    flags.DEFINE_integer(name, default, text, flag_values=values)
  flags.DEFINE_float(
    "temperature",
    1.0,
    "Below 1 favours likely words, and 0 always takes the likeliest.",
    flag_values=values,
  )


def run(values: flags.FlagValues) -> None:
  sampling = generate.Sampling(
    values.count, values.seed, values.temperature, values.top_k, values.max_tokens
  )
  model = api.load(values.model)
  generator = generate.Generator(model.reader, model.scorer)
  for sentence in generator.sentences(values.prompt, sampling):
    print(sentence)
