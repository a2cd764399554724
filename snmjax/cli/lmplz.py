"""Estimates a Kneser-Ney model as KenLM's lmplz does: text in, ARPA out.

snmjax lmplz -o 5 < train.txt > model.arpa
snmjax lmplz -o 3 --prune 0 0 1 --text train.txt.gz --arpa model.arpa

The flags are lmplz's own. Words are the bytes between spaces, and a blank line is an
empty sentence.
"""

import argparse
from collections.abc import Sequence

from snmjax.cli import kenlm_flags, options
from snmjax.errors import Error
from snmjax.features.pattern import MAX_ORDER
from snmjax.formats.arpa import writing
from snmjax.models.backoff import discounting
from snmjax.tasks import lmplz
from snmjax.text import sources

_TRUTHS = {"1": True, "true": True, "yes": True, "on": True}
_TRUTHS |= {"0": False, "false": False, "no": False, "off": False}


def parser() -> kenlm_flags.Parser:
  made = kenlm_flags.Parser("lmplz", __doc__)
  add = made.add_argument
  add("-o", "--order", type=int, required=True, help="The model's order.")
  add("--text", default="-", help="The text, if not standard input.")
  add("--arpa", default="-", help="The file to write, if not standard output.")
  add(
    "--prune",
    type=int,
    nargs="+",
    action="extend",
    metavar="COUNT",
    help="From 1-grams up: drops n-grams seen this often or less. The last serves all "
    "higher orders.",
  )
  add("--limit_vocab_file", metavar="FILE", help="Drops n-grams with any other word.")
  add(
    "--discount_fallback",
    type=float,
    nargs="*",
    metavar="D",
    help="Up to three discounts for an order whose own cannot be estimated. With none, "
    "0.5 1 1.5.",
  )
  add("--skip_symbols", action="store_true", help="Reads <s>, </s>, <unk> as spaces.")
  add(
    "--interpolate_unigrams",
    type=str.lower,
    nargs="?",
    choices=_TRUTHS,
    default="1",
    const="1",
    metavar="0|1",
    help="With 0, all that the 1-grams leave goes to <unk>, as in SRILM.",
  )
  add("--vocab_pad", type=int, default=0, help="Acts as if there were this many words.")
  add("--verbose_header", action="store_true", help="Opens the output with comments.")
  add("-S", "--memory", type=kenlm_flags.size, help="A budget, such as 2G or 50%%.")
  add("-T", "--temp_prefix", help="Where temporary files go, if not in $TMPDIR.")
  made.tolerate("--minimum_block", type=kenlm_flags.size)
  made.tolerate("--sort_block", type=kenlm_flags.size)
  made.tolerate("--block_count", type=int)
  made.tolerate("--vocab_estimate", type=int)
  made.refuse("--intermediate", "Write ARPA files, and join them with `snmjax mix`.")
  for flag in ("--renumber", "--collapse_values"):
    remedy = "It changes no sentence's score, so leave it out."
    made.refuse(flag, remedy, action="store_true")
  return made


def _settings(given: argparse.Namespace) -> lmplz.Estimation:
  if not 1 <= given.order <= MAX_ORDER:
    raise Error(f"--order is {given.order}. Give one from 1 to {MAX_ORDER}.")
  prune = given.prune or [0]
  if prune != sorted(prune) or prune[0] < 0 or len(prune) > given.order:
    raise Error(
      "--prune takes counts that never fall, one for each order at most, as in "
      "--prune 0 0 1."
    )
  if (fallback := given.discount_fallback) is not None:
    fallback = fallback + fallback[-1:] * (3 - len(fallback)) or discounting.FALLBACK
    if len(fallback) > 3 or not all(0 < d <= n for n, d in enumerate(fallback, 1)):
      raise Error(
        "--discount_fallback takes up to three discounts, which are above 0 and at "
        "most 1, 2 and 3."
      )
  interpolate = _TRUTHS[given.interpolate_unigrams]
  if given.vocab_pad and not interpolate:
    raise Error("--vocab_pad needs --interpolate_unigrams 1. Leave one of them out.")
  listed = sources.Verbatim(given.limit_vocab_file) if given.limit_vocab_file else None
  return lmplz.Estimation(
    given.order,
    prune,
    fallback,
    interpolate,
    given.vocab_pad,
    given.skip_symbols,
    listed,
    given.verbose_header,
  )


def main(arguments: Sequence[str]) -> None:
  given = parser().parsed(arguments)
  settings, source = _settings(given), sources.Verbatim(given.text)
  out = "-" if given.arpa == "/dev/stdout" else given.arpa
  if out != "-":
    options.check_output(out, [given.text, given.limit_vocab_file or ""])
  with kenlm_flags.allowed(given.memory, given.temp_prefix).opened() as run:
    writing.write(*lmplz.estimate(run, source, settings), out)
