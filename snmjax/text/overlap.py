"""Finds whether held-out text was copied from the training text."""

import numpy as np

from snmjax.host import arrays, hashing, parallel
from snmjax.host.native import kernel
from snmjax.text.events import BOUNDARY, Text

_CHUNK = 1 << 20  # The sentence that a cut falls in is missed, which changes little.


def is_copied(heldout: Text, text: Text) -> bool:
  """Whether most held-out events are in sentences that `text` has exactly once.

  New text may well repeat frequent sentences. But however sentences are distributed,
  a fresh one has been seen exactly once with a probability of at most 1 / e.
  """
  key_S, length_S = _sentences(arrays.frozen(heldout.word_T))
  numbering = hashing.Numbering()
  number_S, _ = numbering.add(key_S)

  def shared(span: range) -> np.ndarray:
    key_N, _ = _sentences(arrays.frozen(text.word_T[span.start : span.stop]))
    number_N = hashing.find(numbering.slot_Sx2, key_N)
    return number_N[number_N >= 0]

  count_U = np.zeros(numbering.size, np.int64)
  for number_N in parallel.imap(shared, parallel.spans(range(len(text)), _CHUNK)):
    np.add.at(count_U, number_N, 1)
  return 2 * length_S[count_U[number_S] == 1].sum() > len(heldout)


@kernel
def _sentences(word_T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
  """Returns each finished sentence's fingerprint, and its number of events."""
  count = 0
  for word in word_T:
    count += word == BOUNDARY
  key_S, length_S = np.empty(count, np.uint64), np.empty(count, np.int64)
  state, sentence, last = np.uint64(0), 0, -1
  for event, word in enumerate(word_T):
    state = hashing.extend(state, word)
    if word == BOUNDARY:
      key_S[sentence], length_S[sentence] = hashing.finish(state), event - last
      state, sentence, last = np.uint64(0), sentence + 1, event
  return key_S, length_S
