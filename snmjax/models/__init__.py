"""The model families.

A family is a module with `check(config)`, which refuses impossible settings before any
text is read, and `fit(corpus, config)`, which returns a `base.Scorer`. Families load
on demand, because those that train with JAX take a second to import.
"""

import importlib
from types import ModuleType
from typing import Any, NamedTuple

from snmjax.features.pattern import Pattern


class Family(NamedTuple):
  module: str
  config: str  # The named config that lists all of the family's keys.


FAMILIES = {
  "backoff": Family("snmjax.models.backoff.fit", "kn5"),
  "class": Family("snmjax.models.class_ngram.fit", "class3"),
  "gated": Family("snmjax.models.gated.fit", "gated"),
  "glm": Family("snmjax.models.glm.fit", "glm5"),
  "maxent": Family("snmjax.models.maxent.fit", "maxent5"),
  "plre": Family("snmjax.models.plre.fit", "plre3"),
  "snm": Family("snmjax.models.snm.fit", "snm5"),
}
# Those whose STORED classes a model file may hold.
PACKAGES = (
  "backoff",
  "class_ngram",
  "gated",
  "glm",
  "maxent",
  "mixture",
  "packed",
  "plre",
  "snm",
)


def family(name: str) -> ModuleType:
  return importlib.import_module(FAMILIES[name].module)


def patterns(config: Any) -> list[Pattern]:
  """Returns what a config counts: its family's `patterns_of`, or else its n-grams."""
  ngrams = [Pattern.ngram(order + 1) for order in range(config.order)]
  return getattr(family(config.family), "patterns_of", lambda _: ngrams)(config)
