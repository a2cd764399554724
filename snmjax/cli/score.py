"""Prints each line's log10 probability, from <s> through </s>.

echo "the state of the union" | snmjax score --model=model.snm --words
snmjax score --model=model.snm --text=web.jsonl.gz --field=text --max_perplexity=500
snmjax score --model=model.snm --text=a.txt --text=b.txt --cluster=local
"""

import functools
import itertools
import math
import sys
from collections.abc import Iterable, Iterator

import numpy as np
from absl import flags

from snmjax import api, progress
from snmjax.cli import options, records, resources
from snmjax.errors import Error
from snmjax.host import parallel
from snmjax.model import Model
from snmjax.tasks import scoring
from snmjax.text.json_lines import JsonLines, Record
from snmjax.text.sources import Source


def define(values: flags.FlagValues) -> None:
  options.model(values)
  options.repeatable(values, "text", f"{options.TEXTS} Default: -.")
  text = "After the total, print a tab, each token and its log10 probability."
  options.switch(values, "words", text)
  options.switch(
    values,
    "in_order",
    "Let a line see those before it, up to a blank one. This matters only to models "
    "that read across sentences.",
  )
  options.unnormalized(values)
  records.define(values)
  text = "With --field, leave out the records whose perplexity is above this."
  options.number(values, "max_perplexity", text, math.inf)
  options.encoding(values)
  resources.define_cluster(values)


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


def _scored_records(
  model: Model, source: JsonLines, max_perplexity: float
) -> Iterator[list[str]]:
  """Yields the lines of the records that pass, each with its two figures."""

  def score(batch: list[Record]) -> tuple[list[str], int]:
    documents = [record.sentences for record in batch]
    scores = scoring.score_documents(model.reader, model.scorer, documents, source.name)
    figures = np.nan_to_num(np.stack(scores, axis=1)).tolist()  # JSON has no infinity.
    return [
      record.with_values({"log10_prob": f"{log10:.6f}", "perplexity": f"{figure:.6f}"})
      for record, (log10, figure) in zip(batch, figures, strict=True)
      if figure <= max_perplexity
    ], len(batch)

  kept = read = 0
  batches = progress.track(source.records(), "Scoring", " records", size=len)
  for lines, count in parallel.imap(score, batches):
    kept, read = kept + len(lines), read + count
    yield lines
  if max_perplexity < math.inf:
    progress.log.info("Kept %d of %d records.", kept, read)


def _output(
  model: Model,
  words: bool,
  in_order: bool,
  max_perplexity: float,
  source: Source,
) -> Iterator[str]:
  """Yields what is printed for one text, a batch of lines at a time."""
  batches: Iterable[Iterable[str]]
  if isinstance(source, JsonLines):
    batches = _scored_records(model, source, max_perplexity)
  else:
    passages = scoring.score_passages(
      model.reader, model.scorer, source, every_line=True, in_order=in_order
    )
    batches = (_lines(scored, words) for scored in passages)
  return ("\n".join([*lines, ""]) for lines in batches)


def _check(values: flags.FlagValues) -> None:
  if not values.max_perplexity > 0:
    raise Error(f"--max_perplexity is {values.max_perplexity}; set it above 0.")
  if values.field is None and values["max_perplexity"].present:
    raise Error(
      "--max_perplexity filters JSON Lines. Name the text's key with --field."
    )
  for name in ("words", "in_order"):
    if values.field is not None and values[name].value:
      raise Error(f"--field scores each record alone and whole. Leave out --{name}.")


def run(values: flags.FlagValues) -> None:
  _check(values)
  paths = resources.readable_paths(values, values.text or ["-"])
  model = api.load(values.model)
  if values.unnormalized:
    model = model.unnormalized()
  texts = [records.source(values, path) for path in paths]
  output = functools.partial(
    _output, model, values.words, values.in_order, values.max_perplexity
  )
  with resources.cluster_if_any(values) as run:
    here = itertools.chain.from_iterable(map(output, texts))
    for text in run.cluster.chain(output, texts) if run.cluster else here:
      sys.stdout.write(text)
      sys.stdout.flush()  # A program that feeds one line waits for its answer.
