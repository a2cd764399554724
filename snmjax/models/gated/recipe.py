"""Reads a config's list of tables. Each line is a pattern, a colon and its channels:

(1,3): u b              counts of the training text
(1,2@200)>200: u b      the same, reading and predicting classes
(1)|class: u c          the same, given the target's class among the most classes
(1): cache 200 3000     counts of the document so far, fading at these ages
(): line 50             counts of the current line alone
"""

import dataclasses
import re
from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax.errors import Error
from snmjax.features.pattern import Pattern
from snmjax.models.gated.counted import STATISTICS

MAX_CLASSES = 4096
MAX_TAU = 1_000_000

_SCOPES = ("cache", "line")
_MOST_IN_LINE = 50  # With the line's window, this stays within a sentence's reach.


@dataclasses.dataclass(frozen=True)
class Entry:
  """One line. A count table has `statistics`; a cache has a `scope` and `taus`."""

  pattern: Pattern
  is_within: bool = False
  statistics: str = ""
  scope: str = ""
  taus: tuple[int, ...] = ()
  source: int | None = None


def _entry(line: str) -> Entry:
  spec, colon, rest = line.partition(":")
  spec, given, after = spec.partition("|")
  words = rest.split()
  if not (colon and words) or (given and after.strip() != "class"):
    raise Error('write a pattern, a colon and channels, as in "(1,3): u b".')
  pattern = Pattern.parse(re.sub(r"[()\s]", "", spec))
  if not all(2 <= count <= MAX_CLASSES for count in pattern.class_counts):
    raise Error(f"use 2 to {MAX_CLASSES} classes.")
  if given and pattern.target_classes:
    raise Error("a table that is given the class predicts the word; drop the >.")
  if words[0] not in _SCOPES:
    if not set(words) <= {"u", *STATISTICS}:
      raise Error("the channels are u, c, n and b, or cache or line and some ages.")
    return Entry(pattern, bool(given), "".join(s for s in STATISTICS if s in words))
  scope, *ages = words
  if not ages or not all(re.fullmatch("[1-9][0-9]{0,5}", age) for age in ages):
    raise Error(f"after {scope}, list ages below {MAX_TAU:,}, as in {scope} 200 3000.")
  if pattern.slide or pattern.context_words > _MOST_IN_LINE:
    raise Error(f"a cache reads fixed places, at most {_MOST_IN_LINE} words back.")
  return Entry(pattern, bool(given), scope=scope, taus=tuple(map(int, ages)))


def _parsed(config: ConfigDict, key: str) -> Iterator[Entry]:
  for line in re.split(r"[;\n]", re.sub(r"#.*", "", config[key])):
    try:
      if line.strip():
        yield _entry(line)
    except Error as error:
      raise Error(f'config.{key}, at "{line.strip()}": {error}') from None


def entries(config: ConfigDict, sources: int = 1) -> list[Entry]:
  """Returns the n-grams up to `order`, the listed tables, and those that tags add."""
  ngrams = [Pattern.ngram(order + 1) for order in range(config.order)]
  found = [Entry(pattern, statistics=STATISTICS) for pattern in ngrams]
  found += [*_parsed(config, "tables"), *_parsed(config, "more_tables")]
  if config.text.line_tags:
    found += [Entry(Pattern(p.back, tagged=True), statistics="c") for p in ngrams[:3]]
  if config.tag_sources and sources > 1:
    found += [
      Entry(pattern, statistics="c", source=source)
      for source in range(sources)
      for pattern in ngrams[:3]
    ]
  return list(dict.fromkeys(found))


def class_counts(config: ConfigDict) -> list[int]:
  """Returns the sizes of the clusterings that a config needs."""
  return sorted(
    {count for entry in entries(config) for count in entry.pattern.class_counts}
  )
