"""The check that JAX scores as the host does."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose

from snmjax import functional

# These programs run once, on little, so optimising them would take most of the time.
quick_jit = functools.partial(
  jax.jit,
  compiler_options={
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
  },
)


def both_ways(lm, tokens_BxT, tags=None):
  """Returns the scores of whole rows, and each step's distribution."""

  def step(state, token_B):
    return functional.advance(lm, state, token_B), functional.next_log_probs(lm, state)

  state = functional.init_state(lm, len(tokens_BxT), tags)
  _, log_TxBxV = jax.lax.scan(step, state, tokens_BxT.T)
  return functional.log_probs(lm, tokens_BxT, tags), log_TxBxV.swapaxes(0, 1)


def host_scores(model, lines):
  parts = [model.score_tokens([s]) if s else model.score([s]) for s in lines]
  return np.concatenate(parts) * np.log(10)


def assert_agrees(model, lines):
  tokens_BxT, tags = model.encode(lines), model.encode_tags(lines)
  whole_BxT, log_BxTxV = jax.device_get(
    quick_jit(both_ways)(model.to_jax(), tokens_BxT, tags)
  )
  is_token, expected_N = tokens_BxT >= 0, host_scores(model, lines)
  assert_allclose(whole_BxT[is_token], expected_N, rtol=0, atol=1e-4)
  assert not whole_BxT[~is_token].any()
  stepped_N = log_BxTxV[*is_token.nonzero(), tokens_BxT[is_token]]
  assert_allclose(stepped_N, expected_N, rtol=0, atol=1e-4)
  if model.scorer.is_normalized:
    assert_allclose(np.exp(log_BxTxV).sum(axis=2), 1, atol=1e-4)
