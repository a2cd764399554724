"""Prints results, for people or as JSON."""

import json
from collections.abc import Mapping, Sequence
from typing import Any


def _shown(value: Any) -> str:
  if isinstance(value, float):
    return f"{value:,.3f}" if abs(value) >= 1 else f"{value:.4g}"
  if isinstance(value, list | tuple):
    return " ".join(
      f"({_shown(part)})" if isinstance(part, list | tuple) else _shown(part)
      for part in value
    )
  return f"{value:,}" if type(value) is int else " ".join(str(value).split())


def print_table(rows: Sequence[Mapping[str, Any]], indent: str = "") -> None:
  """Prints dicts as aligned columns under their keys."""
  columns = list(dict.fromkeys(key for row in rows for key in row))
  lines = [columns, *([_shown(row.get(key, "")) for key in columns] for row in rows)]
  widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
  for first, *rest in lines:
    cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
    print(indent + "  ".join(cells).rstrip())


def print_facts(
  facts: Mapping[str, Any], as_json: bool = False, indent: str = ""
) -> None:
  """Prints one JSON object, or the same for people to read."""
  if as_json:
    print(json.dumps(facts, ensure_ascii=False))
    return
  width = max(map(len, facts), default=0)
  for key, value in facts.items():
    if isinstance(value, Mapping):
      print(f"{indent}{key}")
      print_facts(value, indent=indent + "  ")
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
      print(f"{indent}{key}")
      print_table(value, indent + "  ")
    else:
      lines = value.strip().splitlines() if isinstance(value, str) else [value]
      shown = f"\n{indent}{'':<{width}}  ".join(map(_shown, lines))
      print(f"{indent}{key:<{width}}  {shown}".rstrip())
