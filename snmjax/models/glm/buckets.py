"""Sorts rows into B buckets by their counts, for weights to depend on.

A bucket reads a row's total C and its number of links T, never the target. Saved models
hold each row's bucket, so this grid may change without harm to them.
"""

import numpy as np

from snmjax.host.native import kernel

UNSEEN = 0  # The bucket of a context that has no row.
_SIZES = 21  # Of T: 1, then half powers of two.
_RATIOS = 12  # Of C / T: exactly 1, then half powers of two.
COUNT = 1 + _SIZES * _RATIOS


@kernel
def classify(start_R: np.ndarray, count_L: np.ndarray, bucket_R: np.ndarray) -> None:
  for row in range(len(bucket_R)):
    links = start_R[row + 1] - start_R[row]
    total = count_L[start_R[row] : start_R[row + 1]].sum()
    size = ratio = 0
    if links > 1:
      size = min(int(2 * np.log2(links) + 0.5) - 1, _SIZES - 1)
    if total > links:
      ratio = min(int(2 * np.log2(total / links) + 1.5), _RATIOS - 1)
    bucket_R[row] = 1 + size * _RATIOS + ratio


def features() -> np.ndarray:
  """Returns F smooth functions of each bucket, so that neighbours learn together."""
  size_B, ratio_B = np.divmod(np.arange(COUNT - 1), _RATIOS)
  t_B, r_B = np.log1p(size_B) / 2, np.log1p(ratio_B) / 2
  seen = [np.ones(COUNT - 1), t_B, r_B, t_B**2, r_B**2, t_B * r_B]
  seen += [size_B == 0, ratio_B == 0, (size_B == 0) & (ratio_B == 0)]
  seen_BxF = np.insert(np.column_stack(seen), UNSEEN, 0, axis=0)
  return np.column_stack([np.ones(COUNT), seen_BxF]).astype(np.float32)
