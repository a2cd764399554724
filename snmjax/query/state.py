"""All that a model knows of a context."""

import dataclasses
from typing import Any

import numpy as np

from snmjax.text.events import BOUNDARY, MAX_REACH, Text


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Context:
  """A state of any scorer. Equal ones give equal scores to whatever follows.

  Attributes:
    text: The words that can still matter, and then one event whose word is yet to come.
    memory: What a scorer has computed from earlier words, as bytes or other states.
      With None, it reads `text` from the start.
  """

  text: Text
  memory: Any = None

  @classmethod
  def start(cls, opens_sentence: bool = True) -> "Context":
    """Returns the state after <s>, or else the one that has no context at all."""
    return cls(Text.from_words([BOUNDARY], opens_sentence))

  def followed_by(self, word_N: np.ndarray) -> tuple[Text, range]:
    """Returns `text` with some words of one sentence put in, and their events."""
    text, count = self.text, len(word_N)
    reach_N = np.minimum(int(text.reach_T[-1]) + np.arange(1, count + 1), MAX_REACH)
    reach_N[word_N == BOUNDARY] = 1
    longer = Text(
      np.concatenate([text.word_T[:-1], word_N, [BOUNDARY]], dtype=np.int32),
      np.append(text.reach_T, reach_N.astype(np.uint8)),
      text.document_D,
      None if text.tag_T is None else np.pad(text.tag_T, (0, count), "edge"),
    )
    return longer, range(len(text) - 1, len(longer) - 1)

  def _identity(self) -> tuple[Any, ...]:
    text = self.text
    tag = 0 if text.tag_T is None else int(text.tag_T[-1])
    return text.word_T[:-1].tobytes(), int(text.reach_T[-1]), tag, self.memory or ()

  def __eq__(self, other: object) -> bool:
    return isinstance(other, Context) and self._identity() == other._identity()

  def __hash__(self) -> int:
    return hash(self._identity())

  def __lt__(self, other: "Context") -> bool:
    return repr(self) < repr(other)

  def __repr__(self) -> str:
    return f"Context{self._identity()}"


def last_words(text: Text, words: int, history: int = 0) -> Text:
  """Keeps a text's last event, with `words` words or `history` events before it."""
  event, reach = len(text) - 1, int(text.reach_T[-1])
  if history:  # The oldest of those events has a context too.
    return text.part(range(max(event - history - MAX_REACH, 0), len(text)))
  kept = min(reach, words, event)
  opens = 0 < reach <= words and (kept < reach or not text.word_T[event - kept])
  start = event - (reach - 1 if opens else kept)
  part = Text.from_words(text.word_T[start:], opens)
  return dataclasses.replace(
    part, tag_T=None if text.tag_T is None else text.tag_T[start:]
  )
