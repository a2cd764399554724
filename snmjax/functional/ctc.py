"""CTC prefix beam search with shallow fusion."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from snmjax.device import fingerprints
from snmjax.device.fingerprints import Wide
from snmjax.errors import Error
from snmjax.features.fingerprints import SEED
from snmjax.functional import scoring
from snmjax.functional.scoring import PADDING, DecoderState
from snmjax.functional.tree import JaxModel, require_model

_NEVER = -1e30  # The logarithm of 0, kept finite so that 0 times it is no NaN.


class _Beams(NamedTuple):
  """K prefixes for each of B rows. Every leaf leads with B x K.

  Attributes:
    blank: ln P of the prefix's alignments that end in a blank.
    label: The same, of those that end in its last label.
    fusion: alpha ln P_lm(prefix) + beta times its length.
    last: Its last label, or PADDING.
    key: Its fingerprint,
    parent: and that of the prefix without its last label.
    state: The model's state after it.
  """

  blank: jax.Array
  label: jax.Array
  fusion: jax.Array
  last: jax.Array
  key: Wide
  parent: Wide
  state: DecoderState


def ctc_beam_search(
  lm: JaxModel,
  log_probs_BxTxC: ArrayLike,
  lengths_B: ArrayLike | None = None,
  blank: int | None = None,
  beam: int = 16,
  alpha: ArrayLike = 0.5,
  beta: ArrayLike = 0.0,
  *,
  score_end: bool = True,
  tags: ArrayLike | None = None,
) -> tuple[jax.Array, jax.Array]:
  """Returns each row's best labelling y, padded with -1 to T, and its score.

  The score is ln P_ctc(y) + alpha ln P_lm(y, </s>) + beta len(y). P_ctc sums the
  alignments that stayed in the beam.

  Args:
    lm: From `Model.to_jax`.
    log_probs_BxTxC: Natural logs of C labels at each of T frames.
    lengths_B: How many frames each row has. By default, all.
    blank: The blank's label; by default the last. Any other is the model's token.
    beam: How many prefixes to keep after each frame.
    alpha: The model's weight.
    beta: A bonus for each label.
    score_end: Whether the model scores </s> after the labelling.
    tags: As in `log_probs`.
  """
  require_model(lm)
  if jnp.ndim(frames := jnp.asarray(log_probs_BxTxC, jnp.float32)) != 3:
    raise Error(
      f"The scores have the shape {frames.shape}. Give rows x frames x labels."
    )
  rows, count, labels = frames.shape
  if isinstance(blank, jax.core.Tracer) or isinstance(beam, jax.core.Tracer):
    raise Error("blank and beam shape the program. List them in jit's static_argnames.")
  if not -labels <= (blank := -1 if blank is None else int(blank)) < labels:
    raise Error(f"blank is {blank}; set it to one of the labels, 0 to {labels - 1}.")
  if labels - (blank % labels == labels - 1) > lm.vocab_size:
    raise Error(
      f"There are {labels} labels, but the model has only {lm.vocab_size} tokens. "
      "Every label besides the blank must be one of them."
    )
  if beam < 1:
    raise Error(f"beam is {beam}; set it to 1 or more.")
  length_B = jnp.full(rows, count) if lengths_B is None else jnp.asarray(lengths_B)
  if length_B.shape != (rows,):
    raise Error(f"The lengths have the shape {length_B.shape}. Give one for each row.")
  is_known = not isinstance(length_B, jax.core.Tracer)
  if is_known and not all(0 <= length <= count for length in length_B.tolist()):
    raise Error(f"The lengths are {length_B!s:.60}. Each must be 0 to {count} frames.")
  state = scoring.init_state(lm, rows, tags)
  weights = jnp.float32(alpha), jnp.float32(beta)
  return _search(
    lm, frames, length_B, state, *weights, blank % labels, int(beam), score_end
  )


@functools.partial(jax.jit, static_argnums=(6, 7, 8))
def _search(
  lm: JaxModel,
  frame_BxTxC: jax.Array,
  length_B: jax.Array,
  state: DecoderState,
  alpha: jax.Array,
  beta: jax.Array,
  blank: int,
  beam: int,
  score_end: bool,
) -> tuple[jax.Array, jax.Array]:
  rows, count, labels = frame_BxTxC.shape
  row_Bx1, label_C = jnp.arange(rows)[:, None], jnp.arange(labels)

  def weighed(state: DecoderState) -> jax.Array:
    return alpha * scoring.next_log_probs(lm, state).clip(_NEVER)

  def step(old: _Beams, frame_BxC: jax.Array) -> tuple[_Beams, tuple]:
    # A prefix stays through a blank or its last label again, and grows by any other.
    either_BxK = jnp.logaddexp(old.blank, old.label)
    blank_BxK = either_BxK + frame_BxC[:, blank, None]
    label_BxK = old.label + frame_BxC[row_Bx1, old.last]
    is_repeat = old.last[..., None] == label_C
    grown_BxKxC = jnp.where(is_repeat, old.blank[..., None], either_BxK[..., None])
    grown_BxKxC = jnp.where(label_C == blank, _NEVER, grown_BxKxC + frame_BxC[:, None])

    # One that grows into a prefix which is already in the beam joins it.
    is_alive_BxK = either_BxK > _NEVER / 2
    is_parent_BxKxK = Wide(*(x[:, :, None] for x in old.parent)).equals(
      Wide(*(x[:, None] for x in old.key))
    )
    is_parent_BxKxK &= is_alive_BxK[:, :, None] & is_alive_BxK[:, None]
    parent_BxK = jnp.where(is_parent_BxKxK.any(2), is_parent_BxKxK.argmax(2), beam)
    joining = grown_BxKxC.at[row_Bx1, parent_BxK, old.last]
    label_BxK = jnp.logaddexp(label_BxK, joining.get(mode="fill", fill_value=_NEVER))
    grown_BxKxC = joining.set(_NEVER, mode="drop")

    # The blank's column stands for the prefix itself.
    bonus_BxKxC = weighed(old.state).take(label_C, axis=2, mode="clip") + beta
    fusion_BxKxC = old.fusion[..., None] + jnp.where(label_C == blank, 0, bonus_BxKxC)
    stay_BxKx1 = jnp.logaddexp(blank_BxK, label_BxK)[..., None]
    total_BxKxC = jnp.where(label_C == blank, stay_BxKx1, grown_BxKxC) + fusion_BxKxC
    _, best_BxK = jax.lax.top_k(jax.lax.collapse(total_BxKxC, 1), beam)
    source_BxK, chosen_BxK = jnp.divmod(best_BxK, labels)

    at, stays = (row_Bx1, source_BxK), chosen_BxK == blank
    kept = jax.tree.map(lambda x: x[at], old)
    token_BxK = jnp.where(stays, PADDING, chosen_BxK)
    longer = fingerprints.extend(kept.key, chosen_BxK)
    new = _Beams(
      jnp.where(stays, blank_BxK[at], _NEVER).clip(_NEVER),
      jnp.where(stays, label_BxK[at], grown_BxKxC[*at, chosen_BxK]).clip(_NEVER),
      fusion_BxKxC[*at, chosen_BxK],
      jnp.where(stays, kept.last, chosen_BxK),
      jax.tree.map(functools.partial(jnp.where, stays), kept.key, longer),
      jax.tree.map(functools.partial(jnp.where, stays), kept.parent, kept.key),
      scoring.advance(lm, kept.state, token_BxK),
    )
    return new, (source_BxK, token_BxK)

  def each(value: ArrayLike) -> jax.Array:
    return jnp.full((rows, beam), value)

  never_BxK = each(jnp.float32(_NEVER))
  start = _Beams(
    never_BxK.at[:, 0].set(0),
    never_BxK,
    each(jnp.float32(0)),
    each(jnp.int32(PADDING)),
    jax.tree.map(each, Wide.of(SEED)),
    jax.tree.map(each, Wide.of(0)),
    jax.tree.map(lambda x: jnp.repeat(x[:, None], beam, axis=1), state),
  )
  # Past its length, a row has only blanks, which change nothing.
  is_frame_BxTx1 = (jnp.arange(count) < length_B[:, None])[..., None]
  silence_C = jnp.where(label_C == blank, 0, _NEVER)
  frame_BxTxC = jnp.where(is_frame_BxTx1, frame_BxTxC.clip(_NEVER), silence_C)
  end, steps = jax.lax.scan(step, start, frame_BxTxC.swapaxes(0, 1))

  score_BxK = jnp.logaddexp(end.blank, end.label) + end.fusion
  if score_end:
    score_BxK += weighed(end.state)[..., lm.eos_id]

  def retrace(beam_B: jax.Array, taken: tuple) -> tuple[jax.Array, jax.Array]:
    source_B, token_B = (x[row_Bx1[:, 0], beam_B] for x in taken)
    return source_B, token_B

  best_B = score_BxK.argmax(axis=1).astype(jnp.int32)
  token_BxT = jax.lax.scan(retrace, best_B, steps, reverse=True)[1].T
  order_BxT = jnp.argsort(token_BxT == PADDING, axis=1, stable=True)
  return token_BxT[row_Bx1, order_BxT], score_BxK.max(axis=1)
