"""Prints each line's log10 probability, from <s> through </s>.

echo "the state of the union" | snmjax score --model=model.snm --words
"""

import sys
from collections.abc import Iterable

from absl import flags

import snmjax
from snmjax.cli import options
from snmjax.tasks import scoring
from snmjax.text import sources


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.string(values, "text", "A text file, a pipe or -, compressed or not.", "-")
  options.switch(
    values,
    "words",
    "After the total, print a tab, each token and its log10 probability.",
  )
  options.switch(
    values,
    "in_order",
    "Let a line see those before it, up to a blank one. This matters only to models "
    "that read across sentences.",
  )
  options.encoding(values)


def _lines(scored: scoring.Scored, with_words: bool) -> Iterable[str]:
  totals = map("{:.6f}".format, scored.by_sentence().tolist())
  if not with_words:
    return totals
  words = list(
    map("{} {:.6f}".format, scored.passage.tokens(), scored.log10_N.tolist())
  )
  ends = scored.passage.end_S.tolist()
  return (
    "\t".join([total, *words[start:end]])
    for total, start, end in zip(totals, [0, *ends], ends, strict=False)
  )


def run(values: flags.FlagValues) -> None:
  model = snmjax.load(values.model)
  source = sources.File(values.text, values.encoding)
  for scored in scoring.score_passages(
    model.reader, model.scorer, source, every_line=True, in_order=values.in_order
  ):
    sys.stdout.write("\n".join([*_lines(scored, values.words), ""]))
    sys.stdout.flush()  # A program that feeds one line waits for its answer.
