"""Sums over matched rows and links, for models that add their rows up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax.counts.search import LinkIndex
from snmjax.counts.table import LinkTable
from snmjax.features.pattern import Pattern
from snmjax.host.arguments import F64, I64
from snmjax.host.columns import (
  Values,
  laid_values,
  read,
  read_float,
  read_offset,
)
from snmjax.host.native import routine

LOOKAHEAD = 24  # Values to request from memory before they are needed.
# N-grams take so little for each event that smaller batches wait on Python.
NGRAM_BATCH_EVENTS = 1 << 16


@routine
def log_ratios(size_2: I64, part_N: F64, whole_N: F64, log_N: F64) -> None:
  for i in range(size_2[0]):
    log_N[i] = np.log(part_N[i] / whole_N[i])


def add_row(
  total_V: np.ndarray,
  table: LinkTable,
  value_L: np.ndarray,
  row: int,
  scale: float = 1.0,
) -> None:
  """Adds one row's values, scaled, to a vector over the vocabulary."""
  _add_row(total_V, len(total_V), table.laid_links, laid_values(value_L), row, scale)


@routine
def _add_row(
  total_V: F64, size: int, index: LinkIndex, values: Values, row: int, scale: float
) -> None:
  stop = min(read_offset(index.starts, row + 1), index.links)
  for link in range(read_offset(index.starts, row), stop):
    total_V[min(read(index.words, link), size - 1)] += scale * read_float(values, link)


def table_name(pattern: Pattern, source: int | None = None) -> str:
  context, arrow, target = str(pattern).partition(">")
  return f"({context}){arrow}{target}" + (
    "" if source is None else f" of source {source + 1}"
  )


def describe_tables(
  names: Sequence[str], tables: Sequence[LinkTable]
) -> dict[str, Any]:
  """Returns the facts for `info` of a model with a value per link and per row."""
  return {
    "parameters": sum(table.rows + table.links for table in tables),
    "tables": [
      {"name": name, "rows": table.rows, "links": table.links}
      for name, table in zip(names, tables, strict=True)
    ],
  }


def describe_ngrams(tables: Sequence[LinkTable]) -> dict[str, Any]:
  return describe_tables([f"{n + 1}-grams" for n in range(len(tables))], tables)
