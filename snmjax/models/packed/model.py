"""A model of any family, stored in as few bits as its arrays need. Nothing is lost."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from snmjax.counts.table import LinkTable
from snmjax.host import arrays
from snmjax.host.native import kernel
from snmjax.models import base
from snmjax.models.explanation import Reason
from snmjax.text.events import Text

_LEAST_BYTES = 1024  # A smaller array would cost more in the file's header.
_EXCEPTION_BITS = 48  # A float32 and the gap from the exception before it, roughly.


@dataclasses.dataclass(frozen=True)
class Integers:
  """N integers below 2**32, of `bits` bits each. Ascending ones are stored as gaps."""

  block_B: np.ndarray
  length: int
  bits: int
  are_gaps: bool
  dtype: str

  @classmethod
  def pack(cls, value_N: np.ndarray) -> "Integers":
    gap_N = np.diff(value_N.astype(np.int64), prepend=0)
    are_gaps = bool(gap_N.min(initial=0) >= 0)
    code_N = (gap_N if are_gaps else value_N).astype(np.uint32)
    bits = int(code_N.max(initial=0)).bit_length()
    return cls(_pack(code_N, bits), len(code_N), bits, are_gaps, value_N.dtype.name)

  def unpack(self) -> np.ndarray:
    code_N = _unpack(arrays.frozen(self.block_B), self.length, self.bits)
    if self.are_gaps:
      np.cumsum(code_N, out=code_N)
    return code_N.astype(self.dtype, copy=False)


@dataclasses.dataclass(frozen=True)
class Floats:
  """Codes into a codebook of K values, and X exceptions with their places."""

  codes: Integers
  value_K: np.ndarray
  places: Integers
  value_X: np.ndarray

  def unpack(self) -> np.ndarray:
    value_N = self.value_K.take(self.codes.unpack(), mode="clip")
    value_N.put(self.places.unpack(), self.value_X, mode="clip")
    return value_N


@dataclasses.dataclass(frozen=True)
class Packed(base.Scorer):
  """A scorer with `Integers` and `Floats` for arrays. First use unpacks it."""

  contents: Any

  @functools.cached_property
  def unpacked(self) -> base.Scorer:
    return _mapped(
      self.contents, Integers | Floats, lambda a: arrays.frozen(a.unpack())
    )

  @property
  def history(self) -> int:
    return self.unpacked.history

  @property
  def ngram_tables(self) -> list[LinkTable]:
    return self.unpacked.ngram_tables

  @property
  def context_words(self) -> int:
    return self.unpacked.context_words

  @property
  def batch_events(self) -> int:
    return self.unpacked.batch_events

  def score_batch(self, text: Text, span: range) -> np.ndarray:
    return self.unpacked.score_batch(text, span)

  def distribution(self, text: Text) -> np.ndarray:
    return self.unpacked.distribution(text)

  def explain(self, text: Text, words: Sequence[str]) -> list[Reason]:
    return self.unpacked.explain(text, words)

  def describe(self) -> dict[str, Any]:
    return {"packed": True, **self.unpacked.describe()}


def pack(scorer: base.Scorer, bits: int) -> Packed:
  """Packs a scorer. A column of floats shrinks if 2**bits values fill most of it."""

  def pack_array(array: np.ndarray) -> Any:
    if array.ndim != 1 or array.nbytes < _LEAST_BYTES:
      return array
    if array.dtype == np.float32:
      return _coded(array, bits)
    fits = array.dtype.kind in "iu" and array.min() >= 0 and array.max() < 2**32
    return Integers.pack(array) if fits else array

  return Packed(_mapped(scorer, np.ndarray, pack_array))


def _coded(value_N: np.ndarray, bits: int) -> Floats | np.ndarray:
  value_U, count_U = np.unique(value_N, return_counts=True)
  common_K = np.sort(np.argsort(-count_U, kind="stable")[: 1 << bits])
  exceptions = len(value_N) - count_U[common_K].sum()
  saved = (32 - bits) * len(value_N) - 32 * len(common_K)
  if saved <= _EXCEPTION_BITS * exceptions:
    return value_N
  value_K = value_U[common_K]
  code_N = np.searchsorted(value_K[:-1], value_N)
  place_X = np.flatnonzero(value_K[code_N] != value_N)
  return Floats(
    Integers.pack(code_N), value_K, Integers.pack(place_X), value_N[place_X]
  )


def _mapped(tree: Any, kind: Any, function: Callable[[Any], Any]) -> Any:
  """Returns a tree of dataclasses with `function` applied to each leaf of a kind."""
  if isinstance(tree, kind):
    return function(tree)
  if isinstance(tree, list):
    return [_mapped(item, kind, function) for item in tree]
  if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
    names = [field.name for field in dataclasses.fields(tree)]
    fields = {name: _mapped(getattr(tree, name), kind, function) for name in names}
    return dataclasses.replace(tree, **fields)
  return tree


@kernel
def _pack(code_N: np.ndarray, bits: int) -> np.ndarray:
  block_B = np.zeros(len(code_N) * bits // 32 + 2, np.uint32)
  for i in range(len(code_N)):
    block, shift = divmod(i * bits, 32)
    both = np.uint64(code_N[i]) << np.uint64(shift)
    block_B[block] |= np.uint32(both)
    block_B[block + 1] |= np.uint32(both >> np.uint64(32))
  return block_B


@kernel
def _unpack(block_B: np.ndarray, length: int, bits: int) -> np.ndarray:
  code_N, mask = np.zeros(length, np.uint32), np.uint64((1 << bits) - 1)
  for i in range(length):
    block, shift = divmod(i * bits, 32)
    if 0 <= block < len(block_B) - 1:  # A file may be damaged.
      both = np.uint64(block_B[block]) | np.uint64(block_B[block + 1]) << np.uint64(32)
      code_N[i] = (both >> np.uint64(shift)) & mask
  return code_N
