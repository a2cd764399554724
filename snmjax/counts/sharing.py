"""Lets models that are trained in turn on one text count each pattern once."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING

import xxhash

from snmjax.host import timing
from snmjax.text.events import Text

if TYPE_CHECKING:
  from snmjax.counts.builder import Counts


class Store:
  """Counts of the latest text, up to `most_links` in all.

  Attributes:
    seconds_saved: The CPU time that the counts which it gave out again first took.
  """

  def __init__(self, most_links: int) -> None:
    self.seconds_saved = 0.0
    self._most_links = most_links
    self._text = b""
    self._kept: dict[Hashable, tuple[Counts, float]] = {}

  def counts(
    self, text: Text, key: Hashable, count: Callable[[], "Counts"]
  ) -> "Counts":
    digest = xxhash.xxh3_128()
    for array in vars(text).values():
      digest.update(b"-" if array is None else array.data)
    if digest.digest() != self._text:
      self._text, self._kept = digest.digest(), {}
    if key in self._kept:
      counts, seconds = self._kept[key]
      self.seconds_saved += seconds
      return counts
    start = timing.cpu_seconds()
    counts = count()
    links = sum(kept.table.links for kept, _ in self._kept.values())
    if links + counts.table.links <= self._most_links:
      self._kept[key] = counts, timing.cpu_seconds() - start
    return counts


_stores: list[Store] = []


@contextlib.contextmanager
def using(store: Store) -> Iterator[None]:
  _stores.append(store)
  try:
    yield
  finally:
    _stores.pop()


def shared(text: Text, key: Hashable, count: Callable[[], "Counts"]) -> "Counts":
  """Returns count(), or what it gave before, if a store is in use."""
  return _stores[-1].counts(text, key, count) if _stores else count()
