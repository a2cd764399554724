"""KenLM's binaries, as the registry holds them."""

from typing import Any, NoReturn

from snmjax.errors import Error
from snmjax.formats.kenlm.model import Binary
from snmjax.models import family
from snmjax.runtime.run import Run


def _refuse_pruning(_: object, scorer: Binary) -> NoReturn:
  raise Error(
    f"{scorer.name} is a KenLM binary, which cannot be pruned as it is. Prune its ARPA "
    "file, or what `snmjax export --out` makes of a trie."
  )


def _definition(run: Run, scorer: Binary) -> Any:
  return family.definition(run, FAMILY.backoff_form(run, scorer))


FAMILY: family.Family = family.Family(
  "kenlm",
  {"binary": Binary},
  definition=_definition,
  pruner=_refuse_pruning,
  **family.deferred(__package__, backoff_form="backoff_form:from_trie"),
)
