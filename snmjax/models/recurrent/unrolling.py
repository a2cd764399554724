"""The LSTM in JAX, over T steps, with back-propagation through time."""

import jax
import jax.numpy as jnp

from snmjax.models.recurrent.lstm import Memory, advance


def _scan(
  weight_Hx3H: jax.Array, input_TxBx3H: jax.Array, keeps_TxB: jax.Array, state: Memory
) -> tuple[Memory, jax.Array]:
  def step(state: Memory, now: tuple[jax.Array, ...]) -> tuple[Memory, jax.Array]:
    input_Bx3H, keeps_B = now
    state = advance(
      weight_Hx3H, input_Bx3H, Memory(*(x * keeps_B[:, None] for x in state))
    )
    return state, state.hidden_BxH

  return jax.lax.scan(step, state, (input_TxBx3H, keeps_TxB))


@jax.custom_vjp
def unroll(
  weight_Hx3H: jax.Array, input_TxBx3H: jax.Array, keeps_TxB: jax.Array, state: Memory
) -> tuple[Memory, jax.Array]:
  """Returns the last state and every step's hidden units.

  A lane's state is emptied before each step at which `keeps_TxB` is false. No gradient
  flows into `state`: that is where back-propagation through time is truncated.
  """
  return _scan(weight_Hx3H, input_TxBx3H, keeps_TxB, state)


def _forward(
  weight_Hx3H: jax.Array, input_TxBx3H: jax.Array, keeps_TxB: jax.Array, state: Memory
) -> tuple[tuple[Memory, jax.Array], tuple]:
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
