"""Checks a loaded model's fields against their annotations, and then their shapes."""

import contextlib
import dataclasses
import functools
import types
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from snmjax.counts.table import LinkTable, Searchable
from snmjax.host.columns import PackedColumn
from snmjax.host.shapes import Shapes

# What may stand for an annotation. Packing replaces tables and their columns.
_STAND_INS: dict[Any, Any] = {
  float: float | int,
  np.ndarray: np.ndarray | PackedColumn,
  LinkTable: Searchable,
}
_MOST = 1 << 62


@functools.cache
def _annotations(kind: type) -> dict[str, Any]:
  """A class that has no `check_shapes` has not promised to keep to its annotations."""
  found = {field.name: field.type for field in dataclasses.fields(kind)}
  if not hasattr(kind, "check_shapes"):
    return dict.fromkeys(found, Any)
  if any(isinstance(hint, str) for hint in found.values()):
    with contextlib.suppress(NameError):
      hints = typing.get_type_hints(kind)
      found = {name: hints[name] for name in found}
  return found


@functools.cache
def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
  """Returns the class that an annotation asks for, None for a union, and its parts."""
  origin, parts = typing.get_origin(hint), typing.get_args(hint)
  if origin in (types.UnionType, typing.Union):
    return None, parts
  kind = origin or hint
  if kind is Any or not isinstance(kind, type):
    return object, ()
  return _STAND_INS.get(kind, list | tuple if kind is tuple else kind), parts


def _fits(value: Any, hint: Any) -> bool:
  kind, parts = _parts(hint)
  if kind is None:
    return any(_fits(value, part) for part in parts)
  if not isinstance(value, kind):
    return False
  if isinstance(value, Mapping) and parts:
    return all(_fits(k, parts[0]) and _fits(v, parts[1]) for k, v in value.items())
  if isinstance(value, list | tuple) and (len(parts) == 1 or ... in parts):
    return all(_fits(item, parts[0]) for item in value)
  return hint is not int or abs(value) < _MOST


def check(tree: Any) -> set[int]:
  """Raises `Misfit`, or returns the numbers of words that a tree's parts are for."""
  if isinstance(tree, list | dict):
    items = tree.values() if isinstance(tree, dict) else tree
    return set().union(*map(check, items))
  if not hasattr(tree, "__dataclass_fields__"):
    return set()
  shapes = Shapes(tree, {})
  for name, hint in _annotations(tree.__class__).items():
    if not _fits(value := getattr(tree, name), hint):
      shapes.refuse(f"{name} has the wrong type")
    if words := check(value):
      shapes.inner_words[name] = words.pop()
      shapes.require(not words or not hasattr(tree, "check_shapes"), name)
  if not hasattr(tree, "check_shapes"):
    return set()
  tree.check_shapes(shapes)
  for size in shapes.inner_words.values():
    shapes.bind(V=size)
  return {shapes.lengths["V"]} if "V" in shapes.lengths else set()
