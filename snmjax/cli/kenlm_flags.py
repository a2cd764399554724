"""Parses flags as KenLM's programs spell them, which absl cannot."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from snmjax import progress
from snmjax.errors import Error
from snmjax.host import memory
from snmjax.runtime import resources

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)([%bKMGTPEZY]?)", re.IGNORECASE)


class Parser(argparse.ArgumentParser):
  """Raises `Error` where argparse would end the process."""

  def __init__(self, command: str, description: str | None) -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    super().__init__(f"snmjax {command}", None, description, formatter_class=formatter)
    self._refused: dict[str, tuple[str, str]] = {}
    self._idle: dict[str, str] = {}

  def error(self, message: str) -> NoReturn:
    raise Error(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

  def refuse(self, flag: str, remedy: str, **options: Any) -> None:
    """Defines a flag of KenLM's that cannot be honoured."""
    added = self.add_argument(flag, help=f"Not supported. {remedy}", **options)
    self._refused[added.dest] = flag, remedy

  def tolerate(self, flag: str, **options: Any) -> None:
    """Defines a flag that tunes KenLM's own workings, and never changes a result."""
    text = "Accepted. It tunes KenLM's workings, and has no effect here."
    self._idle[self.add_argument(flag, help=text, **options).dest] = flag

  def parsed(self, arguments: Sequence[str]) -> argparse.Namespace:
    given = self.parse_intermixed_args(arguments)
    for name, (flag, remedy) in self._refused.items():
      if getattr(given, name):
        raise Error(f"{self.prog} does not support {flag}. {remedy}")
    for name, flag in self._idle.items():
      if getattr(given, name) is not None:
        progress.log.info("%s tunes KenLM's workings, and has no effect here.", flag)
    return given


def size(text: str) -> int:
  """Reads bytes as GNU sort does: a bare number is in units of 1024."""
  if not (match := _SIZE.fullmatch(text)):
    raise argparse.ArgumentTypeError(f"{text} is not a size such as 2G, 512M or 50%")
  if match[2] == "%":
    return memory.parse_size(text, "-S")
  return int(float(match[1]) * 1024 ** "bkmgtpezy".index(match[2].lower() or "k"))


def allowed(budget: int | None, prefix: str | None) -> resources.Resources:
  """Returns what -S and -T ask for. -T is a folder, or the start of a file's name."""
  if prefix and not os.path.isdir(prefix):
    prefix = os.path.dirname(prefix) or "."
  if budget is not None:
    budget = max(min(budget, memory.available() * 9 // 10), resources.LEAST_MEMORY)
  return resources.Resources(budget, prefix)
