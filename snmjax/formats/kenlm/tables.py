"""Gathers n-grams in probing tables, from the 1-grams up. A trie is sorted from them.

KenLM's look-up needs the suffix and the context of every n-gram. Those that a pruned
file lacks are added at their backed-off probabilities, which changes no score.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from snmjax.formats.kenlm import layout
from snmjax.formats.kenlm.layout import SIGN
from snmjax.host import hashing
from snmjax.host.native import Int, inlined, kernel, load_eight, prefetch
from snmjax.runtime.run import Run
from snmjax.runtime.workspace import Column

PROB, BACKOFF = 2, 3  # The cells of a slot after its key's two.

_AHEAD = 24
_PLAIN, _AS_SUFFIX, _AS_CONTEXT = 0, 1, 2


class Parsed(NamedTuple):
  """N n-grams of order K, in KenLM's ids."""

  word_NxK: np.ndarray
  log_prob_N: np.ndarray
  log_backoff_N: np.ndarray


class Ready(NamedTuple):
  """N n-grams to insert, and the words of the M that lack a suffix or a context."""

  cell_Nx4: np.ndarray
  suffix_N: np.ndarray
  first_N: np.ndarray
  orphan_MxK: np.ndarray


class Gathered:
  """One order's slots. Those of the 1-grams are numbered by word.

  Attributes:
    count: The n-grams that it has room for.
    size: Those that it holds.
    cell_SxW: The slots, as uint32.
    suffixes: For a trie, the key of each n-gram's suffix, in order of arrival.
    firsts: For a trie, each n-gram's first word.
  """

  def __init__(self, run: Run, count: int, cell_SxW: np.ndarray, order: int) -> None:
    self.count, self.size, self.cell_SxW, self._order = count, 0, cell_SxW, order
    self.suffixes = Column(run.space, np.uint64, count)
    self.firsts = Column(run.space, np.int32, count)

  def find(self, key_N: np.ndarray, mark: int = _PLAIN) -> np.ndarray:
    """Returns each key's slot or -1, and sets the flag that `mark` names."""
    return _find(self.cell_SxW, key_N, self._order == 1, mark)

  def values(self, key_N: np.ndarray, cell: int) -> np.ndarray:
    return self.cell_SxW[self.find(key_N), cell].view(np.float32)


class Gatherer:
  """The tables of all orders so far.

  Attributes:
    tables: From order 1.
    repeats: How many n-grams came a second time, and were passed over.
  """

  def __init__(self, run: Run, plan: layout.Plan, unigrams: Parsed) -> None:
    self._run, self._plan, self.repeats = run, plan, 0
    cell_Vx4 = np.zeros((len(unigrams.word_NxK), 4), np.uint32)
    cell_Vx4[unigrams.word_NxK[:, 0]] = _cells(*unigrams)[0]
    # KenLM leaves the sign of a 1-gram's 0 clear, and lmplz gives that to <s>.
    cell_Vx4[unigrams.word_NxK[:, 0], PROB] = unigrams.log_prob_N.view(np.uint32)
    self.tables = [Gathered(run, plan.counts[0], cell_Vx4, 1)]

  def ready(self, ngrams: Parsed) -> Ready:
    """Flags the order below. Threads may do this at once."""
    cell_Nx4, suffix_N, context_N = _cells(*ngrams)
    word_NxK = ngrams.word_NxK
    lower = self.tables[word_NxK.shape[1] - 2]
    as_suffix = _PLAIN if self._plan.is_trie else _AS_SUFFIX
    slot_N = lower.find(suffix_N, as_suffix) | lower.find(context_N, _AS_CONTEXT)
    return Ready(cell_Nx4, suffix_N, word_NxK[:, 0], word_NxK[slot_N < 0])

  def add_order(self, parts: Iterable[Ready]) -> None:
    order = len(self.tables) + 1
    count = self._plan.counts[order - 1]
    self.tables.append(Gathered(self._run, count, self._slots(order, count), order))
    self._adopt([self._insert(order, part) for part in parts])

  def _slots(self, order: int, count: int) -> np.ndarray:
    width = 3 if order == self._plan.order and not self._plan.is_trie else 4
    slots = layout.slots_for(count, self._plan.multiplier)
    return np.asarray(self._run.zeros(slots * width, np.uint32)).reshape(slots, width)

  def _insert(self, order: int, part: Ready) -> np.ndarray:
    table = self.tables[order - 1]
    if table.size + len(part.cell_Nx4) >= len(table.cell_SxW):
      table.count = table.size + len(part.cell_Nx4)
      old_SxW, table.cell_SxW = table.cell_SxW, self._slots(order, table.count)
      _insert(table.cell_SxW, old_SxW[old_SxW[:, :PROB].any(axis=1)])
    is_new_N = _insert(table.cell_SxW, part.cell_Nx4)
    table.size += (added := int(np.count_nonzero(is_new_N)))
    self.repeats += len(is_new_N) - added
    if self._plan.is_trie:
      table.suffixes.append(part.suffix_N[is_new_N])
      table.firsts.append(part.first_N[is_new_N])
    return part.orphan_MxK

  def _adopt(self, orphans: list[np.ndarray]) -> None:
    """Adds the suffixes and contexts that some n-grams lack."""
    if not any(map(len, orphans)):
      return
    orphan_MxK = np.concatenate(orphans)
    order = orphan_MxK.shape[1] - 1
    word_NxK = np.concatenate([orphan_MxK[:, 1:], orphan_MxK[:, :-1]])
    key_N = _cells(*_blank(word_NxK))[0].view(np.uint64)[:, 0].copy()
    first_U = hashing.factorize(hashing.fingerprint(key_N))[1]
    blanks = _blank(word_NxK[first_U[self.tables[order - 1].find(key_N[first_U]) < 0]])
    self._adopt([self.ready(blanks).orphan_MxK])
    lower, (_, suffix_N, context_N) = self.tables[order - 2], _cells(*blanks)
    log_prob_N = lower.values(context_N, BACKOFF) - abs(lower.values(suffix_N, PROB))
    blanks = blanks._replace(log_prob_N=np.minimum(log_prob_N, 0))
    self._insert(order, self.ready(blanks))
    self.ready(_blank(orphan_MxK))


def _blank(word_NxK: np.ndarray) -> Parsed:
  zero_N = np.zeros(len(word_NxK), np.float32)
  return Parsed(word_NxK, zero_N, zero_N)


@kernel
def _cells(
  word_NxK: np.ndarray, log_prob_N: np.ndarray, log_backoff_N: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
  """Returns the n-grams as slots, and the keys of their suffixes and contexts."""
  size, last = len(word_NxK), word_NxK.shape[1] - 1
  cell_Nx4 = np.empty((size, 4), np.uint32)
  suffix_N, context_N = np.empty(size, np.uint64), np.empty(size, np.uint64)
  prob_N, backoff_N = log_prob_N.view(np.uint32), log_backoff_N.view(np.uint32)
  for i in range(size):
    suffix = np.uint64(word_NxK[i, last])
    context = np.uint64(word_NxK[i, max(last - 1, 0)])
    for k in range(last - 1, 0, -1):
      suffix = layout.prepend(suffix, word_NxK[i, k])
      context = layout.prepend(context, word_NxK[i, k - 1])
    key = layout.prepend(suffix, word_NxK[i, 0])
    cell_Nx4[i, 0], cell_Nx4[i, 1] = key, key >> np.uint64(32)
    cell_Nx4[i, PROB] = prob_N[i] | SIGN
    cell_Nx4[i, BACKOFF] = backoff_N[i] if log_backoff_N[i] else SIGN
    suffix_N[i], context_N[i] = suffix, context
  return cell_Nx4, suffix_N, context_N


@inlined
def _settle(cell_SxW: np.ndarray, slot: Int, key: Int) -> tuple[Int, bool]:
  """Returns the slot where a key is or belongs, and whether it is there."""
  while True:
    held = load_eight(cell_SxW, slot * cell_SxW.shape[1])
    if held == key or held == 0:
      return slot, held != 0
    slot = slot + 1 if slot + 1 < len(cell_SxW) else 0


@inlined
def _request(cell_SxW: np.ndarray, key: Int) -> Int:
  slot = np.int64(key % np.uint64(len(cell_SxW)))
  prefetch(cell_SxW, slot * cell_SxW.shape[1])
  prefetch(cell_SxW, slot * cell_SxW.shape[1] + 8)
  return slot


@kernel
def _find(
  cell_SxW: np.ndarray, key_N: np.ndarray, is_direct: bool, mark: int
) -> np.ndarray:
  slot_N = np.empty(len(key_N), np.int64)
  for i in range(-_AHEAD, len(key_N)):
    if i + _AHEAD < len(key_N):
      slot_N[i + _AHEAD] = _request(cell_SxW, key_N[i + _AHEAD])
    if i < 0:
      continue
    slot, is_found = slot_N[i], True
    if not is_direct:
      slot, is_found = _settle(cell_SxW, slot, key_N[i])
    slot_N[i] = slot if is_found else -1
    if is_found and mark == _AS_SUFFIX:
      cell_SxW[slot, PROB] &= ~SIGN
    elif is_found and mark == _AS_CONTEXT and cell_SxW[slot, BACKOFF] == SIGN:
      cell_SxW[slot, BACKOFF] = 0
  return slot_N


@kernel
def _insert(cell_SxW: np.ndarray, cell_NxC: np.ndarray) -> np.ndarray:
  """Returns which of the n-grams were new. There must be room for them."""
  size, width = cell_NxC.shape
  slot_N, is_new_N = np.empty(size, np.int64), np.empty(size, np.bool_)
  for i in range(-_AHEAD, size):
    if i + _AHEAD < size:
      slot_N[i + _AHEAD] = _request(
        cell_SxW, load_eight(cell_NxC, (i + _AHEAD) * width)
      )
    if i >= 0:
      slot, is_found = _settle(cell_SxW, slot_N[i], load_eight(cell_NxC, i * width))
      is_new_N[i] = not is_found
      for cell in range(0 if is_found else cell_SxW.shape[1]):
        cell_SxW[slot, cell] = cell_NxC[i, cell]
  return is_new_N


def word_slots(key_V: np.ndarray, slots: int) -> np.ndarray:
  """Returns a probing file's index, given the hashes of words 1, 2, ..."""
  word_V = np.empty(len(key_V), layout.WORD_SLOT)
  word_V["key"], word_V["word"] = key_V, np.arange(1, len(key_V) + 1)
  cell_Sx3 = np.zeros((slots, 3), np.uint32)
  _insert(cell_Sx3, word_V.view(np.uint32).reshape(-1, 3))
  return cell_Sx3
