"""How far a figure summed over sentences would move on another sample of them."""

import numpy as np

_MOST_BLOCKS = 512
_RESAMPLES = 1000
_PERMUTATIONS = 9999


class Blocks:
  """Sums K statistics over B blocks of consecutive sentences, in constant memory.

  A block is one sentence until there are too many, and then doubles as often as needed.
  Longer blocks also respect the likeness of neighbouring sentences.
  """

  def __init__(self, statistics: int) -> None:
    self.sentences = 0
    self._doublings = 0
    self._sum_BxK = np.zeros((_MOST_BLOCKS, statistics))

  @property
  def sum_BxK(self) -> np.ndarray:
    return self._sum_BxK[: ((self.sentences - 1) >> self._doublings) + 1]

  def add(self, statistic_SxK: np.ndarray) -> None:
    """Takes the next S sentences."""
    if not len(statistic_SxK):
      return
    first, self.sentences = self.sentences, self.sentences + len(statistic_SxK)
    while self.sentences > _MOST_BLOCKS << self._doublings:
      paired = self._sum_BxK[::2] + self._sum_BxK[1::2]
      self._sum_BxK = np.concatenate([paired, np.zeros_like(paired)])
      self._doublings += 1
    block_M = np.arange(first >> self._doublings, len(self.sum_BxK))
    start_M = np.maximum((block_M << self._doublings) - first, 0)
    self._sum_BxK[block_M] += np.add.reduceat(statistic_SxK, start_M)

  def resampled(self) -> np.ndarray:
    """Returns R x K totals, each of B blocks drawn with replacement.

    The draws depend on the number of sentences alone, so two results are paired.
    """
    blocks = len(self.sum_BxK)
    draw_RxB = np.random.default_rng(0).integers(blocks, size=(_RESAMPLES, blocks))
    return np.stack([sum_B.take(draw_RxB).sum(axis=1) for sum_B in self.sum_BxK.T], 1)


def interval(figure_R: np.ndarray) -> tuple[float, float]:
  """Returns the range of the middle 95% of a figure's resamples."""
  figure_R, tail = np.sort(figure_R), len(figure_R) // 40
  return float(figure_R[tail]), float(figure_R[-1 - tail])


def p_value(difference_B: np.ndarray) -> float:
  """Returns how often a total this far from zero comes of giving each a random sign.

  This is the two-sided paired permutation test. Unlike the bootstrap, it finds nothing
  in a text of too few sentences.
  """
  shape = _PERMUTATIONS, len(difference_B)
  sign_RxB = 2 * np.random.default_rng(0).integers(2, size=shape, dtype=np.int8) - 1
  total_R = np.einsum("rb,b->r", sign_RxB, difference_B)
  is_nearer_R = np.abs(total_R) < abs(difference_B.sum()) * (1 - 1e-9)
  return 1 - int(is_nearer_R.sum()) / (_PERMUTATIONS + 1)
