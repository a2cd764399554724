"""The recurrence: an LSTM whose input gate is one minus its forget gate.

Arrays hold T steps of B lanes, with H hidden units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

GATES = 3


class State(NamedTuple):
  memory_BxH: jax.Array
  hidden_BxH: jax.Array

  @classmethod
  def empty(cls, lanes: int, hidden: int) -> "State":
    return cls(jnp.zeros((lanes, hidden)), jnp.zeros((lanes, hidden)))


def _scan(
  weight_Hx3H: jax.Array, input_TxBx3H: jax.Array, keeps_TxB: jax.Array, state: State
) -> tuple[State, jax.Array]:
  def advance(state: State, now: tuple[jax.Array, ...]) -> tuple[State, jax.Array]:
    input_Bx3H, keeps_B = now
    memory_BxH, hidden_BxH = (x * keeps_B[:, None] for x in state)
    # One tanh serves all three, since sigmoid(2x) = (1 + tanh x) / 2.
    gate_Bx3H = jnp.tanh(input_Bx3H + hidden_BxH @ weight_Hx3H)
    forget, output, candidate = jnp.split(gate_Bx3H, GATES, axis=1)
    memory_BxH = candidate + (1 + forget) / 2 * (memory_BxH - candidate)
    hidden_BxH = (1 + output) / 2 * jnp.tanh(memory_BxH)
    return State(memory_BxH, hidden_BxH), hidden_BxH

  return jax.lax.scan(advance, state, (input_TxBx3H, keeps_TxB))


@jax.custom_vjp
def unroll(
  weight_Hx3H: jax.Array, input_TxBx3H: jax.Array, keeps_TxB: jax.Array, state: State
) -> tuple[State, jax.Array]:
  """Returns the last state and every step's hidden units.

  A lane's state is emptied before each step at which `keeps_TxB` is false. No gradient
  flows into `state`: that is where back-propagation through time is truncated.
  """
  return _scan(weight_Hx3H, input_TxBx3H, keeps_TxB, state)


def _forward(
  weight_Hx3H: jax.Array, input_TxBx3H: jax.Array, keeps_TxB: jax.Array, state: State
) -> tuple[tuple[State, jax.Array], tuple]:
  (last, hidden_TxBxH), pull = jax.vjp(
    lambda x: _scan(weight_Hx3H, x, keeps_TxB, state), input_TxBx3H
  )
  before_TxBxH = jnp.concatenate([state.hidden_BxH[None], hidden_TxBxH[:-1]])
  return (last, hidden_TxBxH), (pull, before_TxBxH * keeps_TxB[..., None])


def _backward(saved: tuple, cotangent: tuple) -> tuple:
  # The weight's gradient is one large product here, not T small ones inside the scan.
  pull, before_TxBxH = saved
  (input_TxBx3H,) = pull(cotangent)
  return jnp.einsum("tbh,tbg->hg", before_TxBxH, input_TxBx3H), input_TxBx3H, None, None


unroll.defvjp(_forward, _backward)
