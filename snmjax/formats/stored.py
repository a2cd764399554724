"""Flattens a tree of dataclasses into JSON and a list of arrays, and back.

Only the classes listed here, or in a model package's STORED, can be built from a file,
so loading runs no foreign code. Their listed names and their fields are the format:
keep old ones readable, and give a new field a default.
"""

import dataclasses
import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax import models
from snmjax.host import arrays

TYPES = {
  "model": "snmjax.model.Model",
  "reader": "snmjax.text.reader.Reader",
  "tokenizer": "snmjax.text.tokenizer.Tokenizer",
  "vocabulary": "snmjax.text.vocabulary.Vocabulary",
  "pattern": "snmjax.features.pattern.Pattern",
  "slide": "snmjax.features.pattern.Slide",
  "table": "snmjax.counts.table.Table",
  "counts": "snmjax.counts.builder.Counts",
}


def _path_of(name: str) -> str:
  """Returns the class that a stored name, such as "table" or "snm/matrix", means."""
  package, _, short = name.rpartition("/")
  if not package:
    return TYPES[name]
  if package not in models.PACKAGES:
    raise KeyError(name)
  module = importlib.import_module(f"snmjax.models.{package}")
  return f"{module.__name__}.{module.STORED[short]}"


def _name_of(kind: type) -> str:
  path = f"{kind.__module__}.{kind.__name__}"
  names = list(TYPES)
  if path.startswith("snmjax.models."):
    package = path.split(".")[2]
    shorts = importlib.import_module(f"snmjax.models.{package}").STORED
    names = [f"{package}/{short}" for short in shorts]
  return {_path_of(name): name for name in names}[path]


def flatten(tree: Any, found: list[np.ndarray]) -> Any:
  """Returns the JSON form of `tree`, and appends its arrays to `found`."""
  if isinstance(tree, np.ndarray):
    found.append(tree)
    return {"array": len(found) - 1}
  if isinstance(tree, np.generic):
    return tree.item()
  if isinstance(tree, list | tuple):
    return [flatten(item, found) for item in tree]
  if isinstance(tree, dict):
    return {"dict": [[key, flatten(value, found)] for key, value in tree.items()]}
  if dataclasses.is_dataclass(tree):
    fields = {
      field.name: flatten(getattr(tree, field.name), found)
      for field in dataclasses.fields(tree)
    }
    return {"type": _name_of(type(tree)), "fields": fields}
  return tree


def unflatten(tree: Any, found: Sequence[np.ndarray]) -> Any:
  """Rebuilds what `flatten` was given. Tuples come back as lists."""
  if isinstance(tree, list):
    return [unflatten(item, found) for item in tree]
  if not isinstance(tree, dict):
    return tree
  if "array" in tree:
    return arrays.frozen(found[tree["array"]])
  if "dict" in tree:
    return {key: unflatten(value, found) for key, value in tree["dict"]}
  module, _, name = _path_of(tree["type"]).rpartition(".")
  fields = {key: unflatten(value, found) for key, value in tree["fields"].items()}
  return getattr(importlib.import_module(module), name)(**fields)
