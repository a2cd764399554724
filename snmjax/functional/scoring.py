"""From tokens to log probabilities: whole rows at once, or one step at a time.

Both ways agree. The token -1 is padding, which is passed over wherever it stands. Any
other token out of range raises an error if its value is known. Under a transformation
it is not, and the rest of its sentence then scores NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.steps import settled
from snmjax.errors import Error
from snmjax.functional.tree import JaxModel, require_model
from snmjax.text.events import BOUNDARY, MAX_REACH, UNKNOWN

PADDING = -1


class DecoderState(NamedTuple):
  """All that a model knows of B contexts. Every leaf leads with B.

  Attributes:
    word_BxK: The last words, oldest first, in the model's own ids.
    reach_B: How many are of this sentence, <s> included.
    tag_B: The line's tag, or 0.
    is_spoiled_B: Whether this sentence has had a token out of range.
    memory: That of a recurrent network.
  """

  word_BxK: jax.Array
  reach_B: jax.Array
  tag_B: jax.Array
  is_spoiled_B: jax.Array
  memory: Any


def log_probs(
  lm: JaxModel, tokens_BxT: ArrayLike, tags: ArrayLike | None = None
) -> jax.Array:
  """Returns ln P(token | its sentence so far), and 0 at padding.

  Args:
    lm: From `Model.to_jax`.
    tokens_BxT: Rows that each start after <s>. A row may hold several sentences, each
      closed by `lm.eos_id`. There may be any number of batch axes, or none.
    tags: Each row's tag, from `Model.encode_tags`; or each token's.
  """
  tokens = _checked(lm, tokens_BxT)
  if not tokens.ndim:
    raise Error("log_probs takes rows of tokens. For one token at a time, use advance.")
  if not tokens.size:
    return jnp.zeros(tokens.shape, jnp.float32)
  return _log_probs(lm, tokens, _tags(tags))


def init_state(
  lm: JaxModel, batch_size: int, tags: ArrayLike | None = None
) -> DecoderState:
  """Returns the state after <s>, for some rows. `tags` are as in `log_probs`."""
  require_model(lm)
  word_B = jnp.full(batch_size, BOUNDARY, jnp.int32)
  return DecoderState(
    jnp.zeros((batch_size, lm.context_words), jnp.int32),
    jnp.ones(batch_size, jnp.int32),
    jnp.broadcast_to(_tags(tags), (batch_size,)),
    jnp.zeros(batch_size, bool),
    _remember(lm.definition, lm.definition.blank_memory(batch_size), word_B),
  )


def next_log_probs(lm: JaxModel, state: DecoderState) -> jax.Array:
  """Returns ln P(token | state) for each of B states and all V tokens."""
  _require_state(lm, state)
  return _next_log_probs(lm, state)


def advance(lm: JaxModel, state: DecoderState, token_B: ArrayLike) -> DecoderState:
  """Returns each state after one more token. `lm.eos_id` opens the next sentence."""
  _require_state(lm, state)
  token_B = _checked(lm, token_B)
  if token_B.shape != state.reach_B.shape:
    raise Error(
      f"The tokens have the shape {token_B.shape}. Give one for each state: "
      f"{state.reach_B.shape}."
    )
  return _advance(lm, state, token_B)


@jax.jit
def _log_probs(lm: JaxModel, tokens: jax.Array, tags: jax.Array) -> jax.Array:
  tags = jnp.broadcast_to(
    tags[..., None] if tags.ndim < tokens.ndim else tags, tokens.shape
  )
  token_BxT, tag_BxT = (x.reshape(-1, tokens.shape[-1]) for x in (tokens, tags))
  rows, width = token_BxT.shape
  # Padding moves to the end of its row, and the scores then move back.
  is_token_BxT = token_BxT != PADDING
  place_BxT = jnp.cumsum(is_token_BxT, axis=1, dtype=jnp.int32) - 1
  place_BxT = jnp.where(is_token_BxT, place_BxT, width)
  move = jax.vmap(lambda to_T, at_T, x_T: to_T.at[at_T].set(x_T, mode="drop"))
  token_BxT = move(jnp.full_like(token_BxT, PADDING), place_BxT, token_BxT)
  tag_BxT = move(jnp.zeros_like(tag_BxT), place_BxT, tag_BxT)

  word_BxT, is_wrong_BxT = _words(lm, token_BxT)
  before_BxT = jnp.pad(word_BxT[:, :-1], ((0, 0), (1, 0)), constant_values=BOUNDARY)
  place_T = jnp.arange(width, dtype=jnp.int32)
  # The latest place that opens a sentence or is out of range, doubled, plus 1 if out.
  is_mark_BxT = (before_BxT == BOUNDARY) | is_wrong_BxT
  mark_BxT = jax.lax.cummax(
    jnp.where(is_mark_BxT, 2 * place_T + is_wrong_BxT, 0), axis=1
  )
  start_BxT, is_spoiled_BxT = mark_BxT >> 1, mark_BxT & 1
  reach_BxT = jnp.minimum(place_T - start_BxT + 1, MAX_REACH) * (token_BxT != PADDING)

  def step(memory: Any, word_B: jax.Array) -> tuple[Any, Any]:
    return (_remember(lm.definition, memory, word_B),) * 2

  memory = lm.definition.blank_memory(rows)
  if jax.tree.leaves(memory):
    _, by_step = jax.lax.scan(step, memory, before_BxT.T)
    memory = jax.tree.map(lambda x: jax.lax.collapse(x.swapaxes(0, 1), 0, 2), by_step)
  events = Events(settled(word_BxT), settled(reach_BxT), tag_BxT, memory, lm.vocab_size)
  log_BxT = _scores(lm, events).reshape(rows, width)
  log_BxT = jnp.where(is_spoiled_BxT, jnp.nan, log_BxT)
  log_BxT = jnp.take_along_axis(log_BxT, place_BxT, 1, mode="fill", fill_value=0)
  return log_BxT.reshape(tokens.shape)


@jax.jit
def _next_log_probs(lm: JaxModel, state: DecoderState) -> jax.Array:
  word_BxK, reach_B, tag_B, is_spoiled_B, memory = _flat(state)
  past = lm.context_words
  reach_BxL = jnp.maximum(reach_B[:, None] - jnp.arange(past, -1, -1), 0)
  word_BxL = jnp.pad(word_BxK, ((0, 0), (0, 1)))
  tag_BxL = jnp.broadcast_to(tag_B[:, None], word_BxL.shape)
  events = Events(word_BxL, reach_BxL, tag_BxL, memory, lm.vocab_size, past, True)
  log_BxV = jnp.where(is_spoiled_B[:, None], jnp.nan, _scores(lm, events))
  if lm.eos_id:
    swap = np.array([BOUNDARY, lm.eos_id])
    log_BxV = log_BxV.at[:, swap].set(log_BxV[:, swap[::-1]])
  return log_BxV.reshape(*state.reach_B.shape, lm.vocab_size)


@jax.jit
def _advance(lm: JaxModel, state: DecoderState, tokens: jax.Array) -> DecoderState:
  old, (word_B, is_wrong_B) = _flat(state), _words(lm, tokens.ravel())
  new = DecoderState(
    jnp.concatenate([old.word_BxK, word_B[:, None]], axis=1)[:, 1:],
    jnp.where(word_B == BOUNDARY, 1, jnp.minimum(old.reach_B + 1, MAX_REACH)),
    old.tag_B,
    is_wrong_B | (old.is_spoiled_B & (word_B != BOUNDARY)),
    _remember(lm.definition, old.memory, word_B),
  )
  new = _chosen(tokens.ravel() == PADDING, old, new)
  return jax.tree.map(lambda x, like: x.reshape(like.shape), new, state)


def _scores(lm: JaxModel, events: Events) -> jax.Array:
  # Accelerators would otherwise multiply matrices in fewer bits than the host does.
  with jax.default_matmul_precision("highest"):
    log_NxQ = lm.definition.log_probs(events)
  return settled(jnp.broadcast_to(log_NxQ, events.shape).astype(jnp.float32))


@jax.jit
def _remember(definition: Definition, memory: Any, word_B: jax.Array) -> Any:
  memory = _chosen(word_B == BOUNDARY, definition.blank_memory(len(word_B)), memory)
  with jax.default_matmul_precision("highest"):
    return definition.remember(memory, word_B)


def _chosen(is_first_B: jax.Array, first: Any, second: Any) -> Any:
  return jax.tree.map(lambda x, y: jnp.where(is_first_B, x.T, y.T).T, first, second)


def _flat(state: DecoderState) -> DecoderState:
  """Returns a state with one batch axis, where a beam search gives it two."""
  axes, rows = state.reach_B.ndim, state.reach_B.size
  return jax.tree.map(lambda x: x.reshape(rows, *x.shape[axes:]), state)


def _words(lm: JaxModel, token: jax.Array) -> tuple[jax.Array, jax.Array]:
  """Returns the model's own id for each token, and whether it is out of range."""
  is_wrong = (token < PADDING) | (token >= lm.vocab_size)
  word = jnp.where((token == BOUNDARY) | (token == lm.eos_id), lm.eos_id - token, token)
  return jnp.where(is_wrong, UNKNOWN, word.clip(0)), is_wrong


def _tags(tags: ArrayLike | None) -> jax.Array:
  return jnp.asarray(0 if tags is None else tags, jnp.uint32)


def _require_state(lm: JaxModel, state: object) -> None:
  require_model(lm)
  if not isinstance(state, DecoderState):
    raise Error(
      f"The second argument, of type {type(state).__name__}, is not a state. Pass what "
      "init_state or advance returns."
    )
  if state.word_BxK.shape[-1] != lm.context_words:
    raise Error("The state is another model's. Give each its own, from init_state.")


def _checked(lm: JaxModel, tokens: Any) -> jax.Array:
  """Returns int32 tokens, having refused any that are known to be out of range."""
  require_model(lm)
  is_known = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tokens))
  try:
    array: Any = np.asarray(tokens) if is_known else jnp.asarray(tokens)
  except ValueError:
    raise Error(
      f"The rows of tokens differ in length. Pad them with {PADDING}."
    ) from None
  if array.size and array.dtype.kind not in "iu":
    raise Error(
      f"Tokens must be integers, not {array.dtype}. Use model.encode for text."
    )
  if not is_known:
    # Narrowing must not wrap a large id into range.
    most = min(lm.vocab_size, jnp.iinfo(array.dtype).max)
    return array.clip(max(-2, jnp.iinfo(array.dtype).min), most).astype(jnp.int32)
  if len(wrong := np.argwhere((array < PADDING) | (array >= lm.vocab_size))):
    raise Error(
      f"The token at {wrong[0].tolist()} is {array[tuple(wrong[0])]}, but this model's "
      f"run from 0 to {lm.vocab_size - 1}. Pad with {PADDING}."
    )
  return jnp.asarray(tokens if isinstance(tokens, jax.Array) else array, jnp.int32)
