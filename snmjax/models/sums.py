"""Sums over matched rows and links, for models that add their rows up."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from snmjax.counts.table import LinkTable
from snmjax.features.pattern import Pattern
from snmjax.host.native import kernel, prefetch

LOOKAHEAD = 24  # Values to request from memory before they are needed.
# N-grams take so little for each event that smaller batches wait on Python.
NGRAM_BATCH_EVENTS = 1 << 16


@kernel
def add_values(
  total_N: np.ndarray,
  event_F: np.ndarray,
  first_event: int,
  value_L: np.ndarray,
  index_F: np.ndarray,
) -> None:
  """Adds value_L[index] to each event's total: a segment sum that skips index -1."""
  for i in range(len(event_F)):
    prefetch(value_L, index_F[min(i + LOOKAHEAD, len(index_F) - 1)])
    if index_F[i] >= 0:
      total_N[np.uint64(event_F[i] - first_event)] += value_L[np.uint64(index_F[i])]


def add_row(
  total_V: np.ndarray,
  table: LinkTable,
  value_L: np.ndarray,
  row: int,
  scale: float = 1.0,
) -> None:
  """Adds one row's values, scaled, to a vector over the vocabulary."""
  links = table.span_of(row)
  _add_row(total_V, table.word_L[links], value_L[links], float(scale))


@kernel
def _add_row(
  total_V: np.ndarray, word_N: np.ndarray, value_N: np.ndarray, scale: float
) -> None:
  for i in range(len(word_N)):
    if np.uint64(word_N[i]) < np.uint64(len(total_V)):  # A file may be damaged.
      total_V[np.uint64(word_N[i])] += scale * value_N[i]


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
