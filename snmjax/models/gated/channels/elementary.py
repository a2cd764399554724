"""Logarithms and exponentials in float32, written so that loops over them vectorise."""

import numpy as np

from snmjax.host.arguments import F32, I64
from snmjax.host.native import as_bits, as_float, inlined, routine, shifted

_ONE, _TWO, _HALF = np.float32(1), np.float32(2), np.float32(0.5)
_LN_2, _LOG2_E = np.float32(np.log(2)), np.float32(1 / np.log(2))
_ROOT_HALF_BITS = 0x3F3504F3
# Adding it leaves a float's integer in its low bits.
_ROUNDER = np.float32(1.5 * 2**23)
_INVERSE = tuple(np.float32(1 / max(n, 1)) for n in range(10))


@inlined
def exp(x: np.float32) -> np.float32:
  """Returns e ** x to within 3e-6 of itself, for x from -80 to 80."""
  rounded = x * _LOG2_E + _ROUNDER
  r, c = x - (rounded - _ROUNDER) * _LN_2, _INVERSE
  tail = _ONE + r * c[4] * (_ONE + r * c[5] * (_ONE + r * c[6]))
  series = _ONE + r * (_ONE + r * _HALF * (_ONE + r * c[3] * tail))
  return as_float(np.int32(as_bits(series) + (as_bits(rounded) << 23)))


@routine
def log1p_rows(size_2: I64, value_KxN: F32, rows: int, stride: int) -> None:
  """Replaces each x, which is 0 or more, by ln(1 + x)."""
  for k in range(rows):
    value_N = shifted(value_KxN, k * stride)
    for i in range(size_2[0]):
      bits = as_bits(_ONE + value_N[i])
      power = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
      mantissa = as_float(np.int32(bits - (power << 23)))
      s = (mantissa - _ONE) / (mantissa + _ONE)
      z, c = s * s, _INVERSE
      atanh = s * (_ONE + z * (c[3] + z * (c[5] + z * c[7])))
      value_N[i] = _TWO * atanh + np.float32(power) * _LN_2
