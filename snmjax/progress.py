"""Logs and progress bars, both on standard error."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import TypeVar

_Item = TypeVar("_Item")

log = logging.getLogger("snmjax")


def track(
  items: Iterable[_Item],
  title: str,
  unit: str,
  total: int | None = None,
  size: Callable[[_Item], int] | None = None,
) -> Iterator[_Item]:
  """Yields `items`, with a bar on a terminal once half a second has passed."""
  if not (sys.stderr and sys.stderr.isatty()):
    yield from items
    return
  import tqdm

  if total is None and size is None and isinstance(items, Sized):
    total = len(items)
  with tqdm.tqdm(
    desc=title, unit=unit, total=total, unit_scale=bool(size), delay=0.5, leave=False
  ) as bar:
    for item in items:
      yield item
      bar.update(size(item) if size else 1)
