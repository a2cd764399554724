"""Scoring and decoding as pure JAX functions over a pytree. See docs/jax.md.

>>> lm, tokens_BxT = model.to_jax(), model.encode(["a first sentence", "b"])
>>> jax.jit(functional.log_probs)(lm, tokens_BxT)
"""

from snmjax.functional.ctc import ctc_beam_search
from snmjax.functional.scoring import (
  DecoderState,
  advance,
  init_state,
  log_probs,
  next_log_probs,
)
from snmjax.functional.tree import JaxModel, normalized, parameters, with_parameters

__all__ = [
  "DecoderState",
  "JaxModel",
  "advance",
  "ctc_beam_search",
  "init_state",
  "log_probs",
  "next_log_probs",
  "normalized",
  "parameters",
  "with_parameters",
]
