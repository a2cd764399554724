"""The exchange algorithm, which raises the likelihood of a class bigram model.

That likelihood is sum f(N[a, b]) - sum f(N[a, *]) - sum f(N[*, b]), with f(n) = n ln n.
Each word in turn leaves its class and joins the best one. A first-order estimate, which
vectorises, shortlists the classes; only those are weighed exactly.

Reference: Martin, Liermann and Ney, Algorithms for bigram and trigram word clustering.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snmjax.host.native import inlined, kernel

_SHORTLIST = 6
_SMOOTHING = 0.4  # Stands in for the count that the word itself would bring.


class Neighbours(NamedTuple):
  """Sparse bigram counts. Row w lists what follows w, and row V + w what precedes."""

  start_2V: np.ndarray
  word_L: np.ndarray
  count_L: np.ndarray

  @classmethod
  def of(cls, bigram_VxV: sparse.csr_array) -> "Neighbours":
    both = sparse.vstack([bigram_VxV, bigram_VxV.T.tocsr()]).tocsr()
    return cls(both.indptr.astype(np.int64), both.indices.astype(np.int32), both.data)


def improve(
  graph: Neighbours, class_V: np.ndarray, word_N: np.ndarray, passes: int
) -> None:
  """Moves some words between classes, in place. None joins class 0 or empties one."""
  size, classes = len(class_V), int(class_V.max()) + 1
  links = graph.start_2V[size]
  before_L = np.repeat(class_V.astype(np.int64), np.diff(graph.start_2V[: size + 1]))
  pair_L = before_L * classes + class_V[graph.word_L[:links]]
  pair_KxK = np.bincount(pair_L, graph.count_L[:links], classes**2).reshape(classes, -1)
  # [side, neighbour's class, own class], so that a neighbour's line is contiguous.
  count_2xKxK = np.ascontiguousarray(np.stack([pair_KxK.T, pair_KxK]), np.float64)
  log_2xKxK = np.log(count_2xKxK + _SMOOTHING).astype(np.float32)
  total_2xK, members_K = count_2xKxK.sum(axis=1), np.bincount(class_V)
  for _ in range(passes):
    _exchange(*graph, class_V, word_N, count_2xKxK, log_2xKxK, total_2xK, members_K)


@inlined
def _gain(count: float, added: float) -> float:
  """Returns f(count + added) - f(count)."""
  after = count + added
  return after * math.log(max(after, 1.0)) - count * math.log(max(count, 1.0))


@inlined
def _add(
  count_2xKxK: np.ndarray, log_2xKxK: np.ndarray, side: int, a: int, b: int, n: float
) -> None:
  count_2xKxK[side, a, b] += n
  count_2xKxK[1 - side, b, a] = count_2xKxK[side, a, b]
  log = math.log(count_2xKxK[side, a, b] + _SMOOTHING)
  log_2xKxK[side, a, b] = log_2xKxK[1 - side, b, a] = log


@kernel
def _exchange(
  start_2V: np.ndarray,
  word_L: np.ndarray,
  count_L: np.ndarray,
  class_V: np.ndarray,
  word_N: np.ndarray,
  count_2xKxK: np.ndarray,
  log_2xKxK: np.ndarray,
  total_2xK: np.ndarray,
  members_K: np.ndarray,
) -> None:
  classes = len(members_K)
  # The current word's counts by neighbouring class, and which of those are not zero.
  own_2xK, near_2xK = np.zeros((2, classes)), np.zeros((2, classes), np.int64)
  near_2, sum_2 = np.zeros(2, np.int64), np.zeros(2)
  estimate_K, log_total_K = np.zeros(classes, np.float32), np.zeros(classes, np.float32)
  for k in range(classes):
    log_total_K[k] = math.log(total_2xK[1, k] + 1)

  for word in word_N:
    home, repeats = class_V[word], 0.0
    if members_K[home] == 1:
      continue
    for side in range(2):
      near_2[side], sum_2[side], row = 0, 0.0, side * len(class_V) + word
      for link in range(start_2V[row], start_2V[row + 1]):
        sum_2[side] += count_L[link]
        if word_L[link] == word:
          repeats = count_L[link]
          continue
        k = class_V[word_L[link]]
        if own_2xK[side, k] == 0:
          near_2xK[side, near_2[side]] = k
          near_2[side] += 1
        own_2xK[side, k] += count_L[link]

    for sign in (-1, 1):  # Leave home, then join the best class.
      for side in range(2):
        for i in range(near_2[side]):
          k = near_2xK[side, i]
          _add(count_2xKxK, log_2xKxK, side, k, home, sign * own_2xK[side, k])
        total_2xK[side, home] += sign * sum_2[side]
      _add(count_2xKxK, log_2xKxK, 0, home, home, sign * repeats)
      log_total_K[home] = math.log(total_2xK[1, home] + 1)
      members_K[home] += sign
      if sign == 1:
        break

      weight = np.float32(sum_2[0] + sum_2[1])
      for k in range(classes):
        estimate_K[k] = -weight * log_total_K[k]
      for side in range(2):
        for i in range(near_2[side]):
          near = np.uint64(near_2xK[side, i])
          weight = np.float32(own_2xK[side, near])
          for k in range(classes):
            estimate_K[k] += weight * log_2xKxK[side, near, k]
      candidate, best = home, -np.inf
      estimate_K[0] = -np.inf
      for _ in range(min(_SHORTLIST, classes - 1)):
        inner = count_2xKxK[0, candidate, candidate]
        gain = _gain(inner, own_2xK[0, candidate] + own_2xK[1, candidate] + repeats)
        for side in range(2):
          gain -= _gain(total_2xK[side, candidate], sum_2[side])
          for i in range(near_2[side]):
            k = near_2xK[side, i]
            if k != candidate:
              gain += _gain(count_2xKxK[side, k, candidate], own_2xK[side, k])
        if gain > best + 1e-9:
          home, best = candidate, gain
        estimate_K[candidate] = top = np.float32(-np.inf)
        for k in range(classes):
          if estimate_K[k] > top:
            candidate, top = k, estimate_K[k]

    class_V[word] = home
    for side in range(2):
      for i in range(near_2[side]):
        own_2xK[side, near_2xK[side, i]] = 0
