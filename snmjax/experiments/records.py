"""The files that a run keeps: JSON, CSV and cached arrays."""

import csv
import functools
import io
import json
import math
import pathlib
import platform
import zipfile
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from snmjax import provenance
from snmjax.files import atomic

SOURCE = "snmjax source"
_PACKAGES = "snmjax", "jax", "jaxlib", "optax", "numba", "numpy", "scipy"
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"


@functools.cache
def _version(package: str) -> str:
  try:
    return metadata.version(package)
  except metadata.PackageNotFoundError:
    return "not installed"


def versions() -> dict[str, str]:
  found = {package: _version(package) for package in _PACKAGES}
  found[SOURCE] = provenance.code_digest()
  return {"python": platform.python_version(), "platform": platform.platform(), **found}


def plain(value: Any) -> Any:
  """Returns a value as strict JSON holds it. What is not finite becomes None."""
  if isinstance(value, Mapping):
    return {str(key): plain(item) for key, item in value.items()}
  if isinstance(value, list | tuple):
    return list(map(plain, value))
  if hasattr(value, "tolist"):
    return plain(value.tolist())
  return None if isinstance(value, float) and not math.isfinite(value) else value


def write_text(path: pathlib.Path, text: str) -> None:
  with atomic.replacing(path, durable=False) as file:
    file.write(text.encode(errors="backslashreplace"))


def write_json(path: pathlib.Path, value: Any) -> None:
  text = json.dumps(plain(value), indent=1, ensure_ascii=False, default=str)
  write_text(path, text + "\n")


def read_json(path: pathlib.Path) -> Any:
  """Returns None for a file that is missing or damaged, which is then made again."""
  try:
    return json.loads(path.read_bytes())
  except (FileNotFoundError, ValueError):
    return None


def write_csv(path: pathlib.Path, rows: Sequence[Mapping[str, Any]]) -> None:
  """Writes dicts. Text that a spreadsheet would run as a formula gets a quote first."""

  def inert(value: Any) -> Any:
    start = value.lstrip(" ")[:1] if isinstance(value, str) else None
    return f"'{value}" if start in _FORMULA_STARTS else value

  columns, text = list(dict.fromkeys(key for row in rows for key in row)), io.StringIO()
  lines = [columns, *(map(row.get, columns) for row in rows)]
  csv.writer(text).writerows(map(inert, line) for line in lines)
  write_text(path, text.getvalue())


def write_result(path: pathlib.Path, result: Mapping[str, Any]) -> None:
  arrays = {k: v for k, v in result.items() if isinstance(v, np.ndarray)}
  rest = json.dumps(plain({k: v for k, v in result.items() if k not in arrays}))
  with atomic.replacing(path, durable=False) as file:
    np.savez(file, _json=np.array(rest), allow_pickle=False, **arrays)


def read_result(path: pathlib.Path) -> dict[str, Any] | None:
  """Like `read_json`, for what `write_result` wrote."""
  try:
    with open(path, "rb") as file:
      arrays = dict(np.load(file))
    return json.loads(str(arrays.pop("_json"))) | arrays
  except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
    return None
