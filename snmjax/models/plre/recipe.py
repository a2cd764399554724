"""Reads a config's powers, ranks and discounts, and refuses impossible ones."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from snmjax import errors

MAX_RANK = 4096


class Recipe(NamedTuple):
  """The settings of one order."""

  powers: tuple[float, ...] = ()
  ranks: tuple[int, ...] = ()
  discount: float | None = None  # None asks for the Good-Turing estimate.


def _as_tuple(entry: Any) -> tuple[Any, ...]:
  return tuple(entry) if isinstance(entry, tuple | list) else (entry,)


def _entry(entries: Sequence[Any], order: int) -> tuple[Any, ...]:
  """Entries start at the bigrams, and the last one serves every higher order."""
  entries = _as_tuple(entries)
  return _as_tuple(entries[min(order - 2, len(entries) - 1)]) if entries else ()


def _are_ranks(ranks: Sequence[Any]) -> bool:
  return all(isinstance(r, Integral) and 1 <= int(r) <= MAX_RANK for r in ranks)


def of_order(config: ConfigDict, order: int) -> Recipe:
  if order == 1:
    return Recipe()
  powers, ranks, discounts = (
    _entry(config[key], order) for key in ("powers", "ranks", "discounts")
  )
  errors.require(
    all(isinstance(power, Real) and 0 <= float(power) <= 1 for power in powers)
    and list(powers) == sorted(powers, reverse=True),
    "powers",
    config.powers,
    "an entry for each order: a power from 0 to 1, or several in descending order",
  )
  ranks = ranks * len(powers) if len(ranks) == 1 and powers else ranks
  errors.require(
    _are_ranks(ranks) and (len(ranks) == len(powers) or not powers),
    "ranks",
    config.ranks,
    f"an entry for each order: a rank from 1 to {MAX_RANK}, or one for each power",
  )
  errors.require(
    all(isinstance(d, Real) and 0 < float(d) < 1 for d in discounts)
    and len(discounts) <= 1,
    "discounts",
    config.discounts,
    "a number above 0 and below 1 for each order, or () to estimate them",
  )
  return Recipe(
    tuple(map(float, powers)),
    tuple(map(int, ranks[: len(powers)])),
    *map(float, discounts),
  )


def check(config: ConfigDict) -> None:
  entries = max(len(_as_tuple(config[key])) for key in ("powers", "ranks", "discounts"))
  for order in range(2, entries + 2):
    of_order(config, order)
  errors.require(
    _are_ranks(config.tune_ranks),
    "tune_ranks",
    config.tune_ranks,
    f"ranks from 1 to {MAX_RANK} to choose among, or ()",
  )
  nmf = config.nmf
  for key in ("steps", "cells_per_rank"):
    errors.require(1 <= nmf[key] < 2**31, f"nmf.{key}", nmf[key], f"1 to {2**31 - 1}")
  errors.require(0 < nmf.beta <= 1, "nmf.beta", nmf.beta, "above 0 and at most 1")
