"""The parts that a family or a kind of channel of your own is built from.

These names are public, wherever their code lives. See docs/extending.md.
"""

from snmjax.config import shared_keys
from snmjax.counts.builder import Counts, count, with_every_word
from snmjax.counts.lookup import match, match_ngrams
from snmjax.counts.table import LinkTable
from snmjax.errors import require
from snmjax.features.pattern import Pattern
from snmjax.host.shapes import Shapes
from snmjax.models.base import Scorer, last_event
from snmjax.models.family import Pruner
from snmjax.models.gated.channels.expert import Evidence, Expert, Scene
from snmjax.models.gated.channels.kind import Entry, Materials
from snmjax.runtime.run import Run
from snmjax.text.corpus import Corpus
from snmjax.text.events import Text

__all__ = [
  "Corpus",
  "Counts",
  "Entry",
  "Evidence",
  "Expert",
  "LinkTable",
  "Materials",
  "Pattern",
  "Pruner",
  "Run",
  "Scene",
  "Scorer",
  "Shapes",
  "Text",
  "count",
  "last_event",
  "match",
  "match_ngrams",
  "require",
  "shared_keys",
  "with_every_word",
]
