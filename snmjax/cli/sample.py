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
  options.integer(values, "count", "How many sentences to print.", 5)
  options.integer(values, "seed", "The same seed gives the same sentences.", 0)
  options.integer(values, "top_k", "Draw from this many likeliest words; 0 for all.", 0)
  text = "Cut a sentence after drawing this many."
  options.integer(values, "max_tokens", text, generate.MAX_TOKENS)
  text = "Below 1 favours likely words, and 0 always takes the likeliest."
  options.number(values, "temperature", text, 1.0)
  options.pieces(values)


def run(values: flags.FlagValues) -> None:
  sampling = generate.Sampling(
    values.count, values.seed, values.temperature, values.top_k, values.max_tokens
  )
  model = options.for_text(values, api.load(values.model))
  generator = generate.Generator(model.reader, model.scorer)
  for sentence in generator.sentences(values.prompt, sampling):
    print(sentence)
