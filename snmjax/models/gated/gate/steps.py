"""`weighing.weights` and `weighing.mixture` as compiled steps, for one stage."""

from collections.abc import Sequence

import numpy as np

from snmjax.host.arguments import F32, F64, I64
from snmjax.host.native import (
  multiply_add,
  multiply_block,
  pointer_at,
  routine,
  shifted,
)
from snmjax.models.gated.channels import elementary
from snmjax.models.gated.channels.expert import Evidence
from snmjax.models.gated.gate import weighing
from snmjax.query.program import STRIDE, Program

_BLOCK, _LANES = 6, 16  # Rows and columns that `multiply_block` sets.
_FEW_EVENTS = 3  # They would leave most lanes idle, so each goes alone.
_RANGE = np.float32(weighing.LOGIT_RANGE)


def lay_out(
  program: Program,
  params: weighing.Params | None,
  evidence: Evidence,
  shares: Sequence[np.ndarray],
) -> np.ndarray:
  """Adds the gate and the mixture. Returns the K x N weights, before normalising.

  Each channel's probabilities are multiplied by its array in `shares`.
  """
  channels, value_HxN = len(evidence.prob_KxN), evidence.input_IxN
  layers = [*params["hidden"], params["output"]] if params else []
  for depth, (weight_OxH, bias_Ox1) in enumerate(layers, 1):
    both_OxH = np.pad(
      np.hstack([weight_OxH, bias_Ox1]), ((0, -len(bias_Ox1) % _BLOCK), (0, 0))
    )
    block_BxHx6 = both_OxH.reshape(-1, _BLOCK, both_OxH.shape[1]).transpose(0, 2, 1)
    weights = (np.ascontiguousarray(w, np.float32) for w in (block_BxHx6, both_OxH.T))
    given = *weights, len(block_BxHx6), np.zeros(len(both_OxH), np.float32)
    inputs = value_HxN, min(weight_OxH.shape[1], len(value_HxN))
    least = -_RANGE if depth == len(layers) else 0
    value_HxN = program.matrix(len(both_OxH))
    program.add(_layer, program.size_2, *given, *inputs, least, value_HxN)
  has_logits = layers and len(value_HxN) >= channels
  logit_KxN = value_HxN if has_logits else program.matrix(channels)
  share_K = np.array([share_N.ctypes.data for share_N in shares], np.int64)
  program.add(
    _mix,
    program.size_2,
    *(logit_KxN, evidence.live_KxN, evidence.prob_KxN, share_K, channels),
    *(weight_KxN := program.matrix(channels), program.matrix(2), program.log_N),
  )
  return weight_KxN


@routine
def _layer(
  size_2: I64,
  block_BxHx6: F32,
  weight_HxO: F32,
  blocks: int,
  sum_O: F32,
  in_HxN: F32,
  inputs: int,
  least: float,
  out_OxN: F32,
) -> None:
  few, outputs = size_2[0] * (size_2[0] <= _FEW_EVENTS), blocks * _BLOCK
  for i in range(few):
    for o in range(outputs):
      sum_O[o] = weight_HxO[inputs * outputs + o]
    for h in range(inputs):
      weight_O, value = shifted(weight_HxO, h * outputs), in_HxN[h * STRIDE + i]
      for o in range(outputs):
        sum_O[o] = multiply_add(weight_O[o], value, sum_O[o])
    for o in range(outputs):
      out_OxN[o * STRIDE + i] = max(sum_O[o], np.float32(least))
  for i in range(few, size_2[0], _LANES):
    for block in range(blocks):
      weight = shifted(block_BxHx6, block * (inputs + 1) * _BLOCK)
      out = shifted(out_OxN, block * _BLOCK * STRIDE + i)
      multiply_block(weight, inputs, shifted(in_HxN, i), STRIDE, np.float32(least), out)


@routine
def _mix(
  size_2: I64,
  logit_KxN: F32,
  live_KxN: F32,
  prob_KxN: F32,
  share_K: I64,
  channels: int,
  weight_KxN: F32,
  sum_2xN: F32,
  log_N: F64,
) -> None:
  count = size_2[0]
  for i in range(count):
    sum_2xN[i] = sum_2xN[STRIDE + i] = 0
  for k in range(channels):
    for at in range(k * STRIDE, k * STRIDE + count):
      weight_KxN[at] = elementary.exp(min(logit_KxN[at], _RANGE)) * live_KxN[at]
  for k in range(channels):
    share_N = pointer_at(share_K[k], np.float32)
    for i in range(count):
      weight = weight_KxN[k * STRIDE + i]
      sum_2xN[i] += weight * prob_KxN[k * STRIDE + i] * share_N[i]
      sum_2xN[STRIDE + i] += weight
  for i in range(count):
    log_N[i] = np.log(sum_2xN[i] / sum_2xN[STRIDE + i])
