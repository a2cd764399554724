"""Scores the lines of standard input, and prints what KenLM's query would.

snmjax query model.binary < test.txt
snmjax query -v summary model.snm < test.txt

The flags are query's own. Each word is printed as word=id, the length of its n-gram and
its log10 probability. Id 0 is an unknown word.
"""

import sys
from collections.abc import Sequence

from snmjax.cli import kenlm_flags
from snmjax.files import stdout
from snmjax.formats import loading
from snmjax.models.bundle import Bundle
from snmjax.tasks import query, scoring
from snmjax.text import sources

_LEVELS = {
  **{level: {level} for level in ("summary", "sentence", "word")},
  "0": {"summary"},
  "1": {"summary", "sentence"},
  "2": {"summary", "sentence", "word"},
}


def parser() -> kenlm_flags.Parser:
  made = kenlm_flags.Parser("query", __doc__)
  add = made.add_argument
  add("model", help="A KenLM binary, an ARPA file, or a model of snmjax's.")
  add("-n", action="store_true", help="Does not put lines between <s> and </s>.")
  add(
    "-v",
    action="append",
    choices=_LEVELS,
    metavar="summary|sentence|word",
    help="What to print. Repeatable. By default, all three.",
  )
  add(
    "-b", action="store_true", help="Answers each line as it comes, as is the default."
  )
  made.tolerate("-l", choices=("lazy", "populate", "read", "parallel"))
  return made


def _load(path: str) -> Bundle:
  """An ARPA file becomes probing tables, as in KenLM, and so gets KenLM's ids."""
  if not loading.is_arpa(path):
    return loading.load(path)
  from snmjax.formats.kenlm import reading, writing

  with kenlm_flags.allowed(None, None).opened() as run:
    return reading.from_bytes(writing.in_memory(run, sources.File(path)), path)


def main(arguments: Sequence[str]) -> None:
  given = (flags := parser()).parsed(arguments)
  if given.model == "-":
    flags.error("standard input holds the text, so name the model's file")
  levels: set[str] = set()
  for level in given.v or "2":
    levels = _LEVELS[level] | (set() if level.isdigit() else levels)
  stdout.check_apart(["-"])
  model = _load(given.model)
  scoring.require_normalized(model.scorer, "query")
  wanted = query.Wanted(not given.n, "word" in levels, "sentence" in levels)
  querier, out = query.Querier(model, wanted), sys.stdout.buffer
  for text in querier.printed(sources.Verbatim("-")):
    out.write(text)
    out.flush()
  if "summary" in levels:
    out.write(querier.summary().encode())
