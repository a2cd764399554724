"""Operations on arrays that grow with the corpus, with no whole-array temporaries."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from snmjax.host import arrays, parallel
from snmjax.runtime.run import Run

_PIECE = 1 << 18


def apply(
  run: Run, function: Callable[..., np.ndarray], *columns: np.ndarray
) -> np.ndarray:
  """Returns function(*columns), for a function that maps or drops each entry alone."""
  length = len(columns[0])
  if length <= _PIECE:
    return function(*columns)
  parts = parallel.imap(
    lambda start: function(*(column[start : start + _PIECE] for column in columns)),
    range(0, length, _PIECE),
  )
  return run.concatenate(parts, most=length)


def kept(run: Run, value_N: np.ndarray, keep_N: np.ndarray) -> np.ndarray:
  """Returns value_N[keep_N]."""
  return apply(run, np.compress, keep_N, value_N)


def runs(size_N: np.ndarray, size: int) -> list[np.ndarray]:
  """Cuts the indices 0 to N - 1 into runs whose sizes add up to about `size`."""
  run_N = arrays.offsets(size_N)[:-1] // size
  return np.split(np.arange(len(size_N)), np.flatnonzero(np.diff(run_N)) + 1)


def narrow(run: Run, count_N: np.ndarray) -> np.ndarray:
  """Returns counts in the smallest unsigned type that holds them."""
  return apply(run, arrays.narrow, count_N)


def offsets(run: Run, length_N: np.ndarray, dtype: DTypeLike = np.int64) -> np.ndarray:
  """Returns the N + 1 boundaries of consecutive runs with these lengths."""
  start_N = run.empty(len(length_N) + 1, dtype)
  start_N[0] = 0
  for at in range(0, len(length_N), _PIECE):
    start_M = arrays.offsets(length_N[at : at + _PIECE]) + int(start_N[at])
    start_N[at : at + len(start_M)] = start_M
  return start_N
