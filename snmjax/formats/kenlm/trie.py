"""Sorts gathered n-grams into a trie, and packs its bits."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snmjax.formats.kenlm import layout
from snmjax.formats.kenlm.layout import SIGN, Plan, TrieOrder
from snmjax.formats.kenlm.tables import BACKOFF, PROB, Gathered
from snmjax.host import parallel
from snmjax.host.native import kernel
from snmjax.runtime import piecewise
from snmjax.runtime.run import Run

_CHUNK = 1 << 16  # A multiple of 64, so that a chunk's bits fill whole words.


class _Order(NamedTuple):
  """N n-grams in the trie's order. A place is a suffix's index and then a word."""

  place_N: np.ndarray
  key_N: np.ndarray
  log_prob_N: np.ndarray
  log_backoff_N: np.ndarray


def parts(run: Run, plan: Plan, tables: list[Gathered]) -> Iterator[bytes | np.ndarray]:
  """Yields all that lies between the index and the words. It uses the tables up."""
  cell_Vx4 = tables[0].cell_SxW
  unigram_V = np.zeros(len(cell_Vx4) + 2, layout.TRIE_UNIGRAM)
  unigram_V["prob"][:-2], unigram_V["backoff"][:-2] = cell_Vx4[:, PROB:].T
  key_N = np.arange(len(cell_Vx4), dtype=np.uint64)
  cell_Vx4.view(np.uint64)[:, 1] = key_N
  orders, word_bits = [], plan.packed[0].word_bits
  while len(tables) > 1:
    made = _sorted(run, tables.pop(0), key_N, tables[0], word_bits)
    orders.append(made._replace(key_N=np.zeros(0)))
    key_N = made.key_N
  tables.clear()

  centers = [
    _centers(run, table, order) if plan.prob_bits else None
    for table, order in zip(plan.packed, orders, strict=True)
  ]
  if plan.prob_bits:
    widths = [layout.QUANTIZER_VERSION, plan.prob_bits, plan.backoff_bits]
    yield bytes(widths).ljust(8, b"\0")
    yield from (center_C for pair in centers for center_C in pair or ())
  unigram_V["child"][:-1] = _children(orders[0], range(len(cell_Vx4) + 1), word_bits)
  yield unigram_V.view(np.uint8)
  for table, order, above, pair in zip(
    plan.packed, orders, [*orders[1:], None], centers, strict=True
  ):
    if above and table.high_count:
      yield _highs(table, above, plan.pointer_bits or 0)
    pack = functools.partial(_packed, table, order, above, pair)
    yield from parallel.imap(pack, parallel.spans(range(table.entries + 1), _CHUNK))
    yield bytes(8)


def _sorted(
  run: Run, lower: Gathered, lower_key_N: np.ndarray, table: Gathered, word_bits: int
) -> _Order:
  """Takes the values out of a table's slots, and leaves there each n-gram's index."""
  suffix_N, first_N = table.suffixes.finish(), table.firsts.finish()
  kinds = np.uint64, np.uint64, np.float32, np.float32
  order = _Order(*(np.asarray(run.empty(table.size, kind)) for kind in kinds))
  chunks = [slice(s.start, s.stop) for s in parallel.spans(range(table.size), _CHUNK)]

  def place(some: slice) -> None:
    slot_M = lower.find(np.array(suffix_N[some]))
    index_M = lower.cell_SxW.view(np.uint64).take(2 * slot_M + 1)
    order.place_N[some] = index_M << np.uint64(word_bits) | first_N[some].view(
      np.uint32
    )

  def fetch(some: slice) -> None:
    order.key_N[some] = _keys(lower_key_N, order.place_N[some], word_bits)
    slot_M = table.find(order.key_N[some])
    cell_Mx4 = table.cell_SxW.take(slot_M, axis=0).view(np.float32)
    order.log_prob_N[some] = cell_Mx4[:, PROB]
    order.log_backoff_N[some] = cell_Mx4[:, BACKOFF]
    table.cell_SxW.view(np.int64).put(2 * slot_M + 1, np.arange(some.start, some.stop))

  parallel.run(place, chunks)
  order.place_N.sort()
  parallel.run(fetch, chunks)
  return order


@kernel
def _keys(lower_key_N: np.ndarray, place_M: np.ndarray, word_bits: int) -> np.ndarray:
  key_M, mask = np.empty_like(place_M), np.uint64((1 << word_bits) - 1)
  for i, place in enumerate(place_M):
    suffix = lower_key_N[place >> np.uint64(word_bits)]
    key_M[i] = layout.prepend(suffix, np.int64(place & mask))
  return key_M


def _children(above: _Order, entries: range, word_bits: int) -> np.ndarray:
  """Returns the index of each entry's first child."""
  least_M = np.arange(entries.start, entries.stop, dtype=np.uint64)
  return above.place_N.searchsorted(least_M << np.uint64(word_bits)).view(np.uint64)


def _highs(table: TrieOrder, above: _Order, pointer_bits: int) -> bytes:
  last_H = (np.arange(1, table.high_count) << table.child_bits) - 1
  entry_H = (above.place_N[last_H] >> np.uint64(table.word_bits)) + np.uint64(1)
  head = bytes([layout.COMPRESSION_VERSION, pointer_bits])
  listed = head.ljust(table.highs - table.head + 8, b"\0") + entry_H.tobytes()
  return listed.ljust(table.start - table.head, b"\0")


def _centers(run: Run, table: TrieOrder, order: _Order) -> list[np.ndarray]:
  """Returns the floats that codes stand for. Codes 0 and 1 are a weight's two zeros."""
  found = [_means(piecewise.apply(run, np.copy, order.log_prob_N), 2**table.prob_bits)]
  if table.backoff_bits:
    weight_M = piecewise.apply(run, lambda b: b[b != 0], order.log_backoff_N)
    mean_C = _means(weight_M, 2**table.backoff_bits - 2)
    found.append(np.append(np.array([-0.0, 0.0], np.float32), mean_C))
  return found


def _means(value_N: np.ndarray, bins: int) -> np.ndarray:
  """Sorts values into bins of equal size, and returns the mean of each.

  Reference: Federico and Bertoldi, How Many Bits Are Needed To Store Probabilities for
  Phrase-Based Translation?, 2006.
  """
  value_N = np.asarray(value_N)
  value_N.sort()
  edge_C = np.arange(bins + 1) * len(value_N) // bins
  mean_C, is_used_C = np.full(bins, -np.inf, np.float32), np.diff(edge_C) > 0
  sum_U = np.add.reduceat(value_N, edge_C[:-1][is_used_C], dtype=np.float64)
  mean_C[is_used_C] = sum_U / np.diff(edge_C)[is_used_C]
  return np.maximum.accumulate(mean_C)


def _nearest(center_C: np.ndarray, value_N: np.ndarray) -> np.ndarray:
  above_N = center_C.searchsorted(value_N).clip(1, len(center_C) - 1)
  is_lower_N = value_N - center_C[above_N - 1] < center_C[above_N] - value_N
  return above_N - is_lower_N


def _packed(
  table: TrieOrder,
  order: _Order,
  above: _Order | None,
  centers: list[np.ndarray] | None,
  entries: range,
) -> np.ndarray:
  some = slice(entries.start, entries.stop)
  prob_M, backoff_M = order.log_prob_N[some], order.log_backoff_N[some]
  fields = [(order.place_N[some], table.word_bits)]
  if centers is None:
    fields.append((prob_M.view(np.uint32), table.prob_bits))
    fields.append((backoff_M.view(np.uint32), table.backoff_bits))
  else:
    for center_C in centers[1:]:
      code_M = 2 + _nearest(center_C[2:], backoff_M)
      zero_M = backoff_M.view(np.uint32) != SIGN
      fields.append((np.where(backoff_M == 0, zero_M, code_M), table.backoff_bits))
    fields.append((_nearest(centers[0], prob_M), table.prob_bits))
  if above:
    fields.append((_children(above, entries, table.word_bits), table.child_bits))
  bits = len(entries) * table.width
  packed_W, first = np.zeros(bits // 64 + 2, np.uint64), 0
  for value_M, width in fields:
    _put(packed_W, value_M.astype(np.uint64), first, width, table.width)
    first += width
  return packed_W.view(np.uint8)[: (bits + 7) // 8]


@kernel
def _put(
  packed_W: np.ndarray, value_M: np.ndarray, first: int, width: int, stride: int
) -> None:
  """Writes the low `width` bits of each value, `stride` bits apart."""
  mask = np.uint64((1 << width) - 1)
  for i in range(len(value_M)):
    at, value = first + i * stride, value_M[i] & mask
    packed_W[at >> 6] |= value << np.uint64(at & 63)
    packed_W[(at >> 6) + 1] |= (value >> np.uint64(1)) >> np.uint64(63 - (at & 63))
