"""kenlm.Model."""

import functools
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from snmjax import api
from snmjax.errors import Error
from snmjax.host import arrays, parallel
from snmjax.kenlm import fused, general
from snmjax.kenlm.values import Config, FullScoreReturn, State
from snmjax.text.events import UNKNOWN

_TASK_SENTENCES = 1024


class LoadError(Error, OSError):
  """A model cannot be read. Scripts written for KenLM catch OSError."""


def _as_str(text: str | bytes) -> str:
  if isinstance(text, bytes):
    return text.decode(errors="replace")
  if isinstance(text, str):
    return text
  raise TypeError(f"Cannot convert {type(text)} to string")


class Model:
  """A model of any family, or an ARPA file, as the kenlm module presents one.

  Attributes:
    path: The file's absolute path, as bytes; empty for a model that was not loaded.
    order: The n-gram order.
    model: The snmjax model, which can also predict, evaluate and save.
  """

  def __init__(
    self, path: str | bytes | os.PathLike | api.Model, config: Config | None = None
  ) -> None:
    if isinstance(path, api.Model):
      self.path, self.model = b"", path
    else:
      self.path = os.path.abspath(os.fsencode(path))
      try:
        self.model = api.load(os.fsdecode(path))
      except Error as error:
        raise LoadError(str(error)) from error
    self.order: int = self.model.config["order"]
    self._held = self.model  # The layout points into it.
    self._layout = fused.layout_of(self.model)
    self._lowercase = self.model.reader.tokenizer.lowercase
    self._normalize = self.model.reader.tokenizer.normalize
    if self._layout is not None:
      self._score = fused.direct(fused.score, self._layout, b"", True, True)
      self._step = fused.direct(fused.step, self._layout, b"", b"")

  def _encode(self, text: str | bytes) -> bytes:
    text = _as_str(text)
    return (text.lower() if self._lowercase else text).encode()

  def _is_harmless(self, doubt: int, data: bytes) -> bool:
    """Whether a kernel's result stands, because the text was already normalised."""
    return doubt == fused.MAY_NORMALIZE and self._normalize(t := data.decode()) == t

  def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
    """Returns log10 P(sentence </s> | <s>); `bos` and `eos` can leave the marks out."""
    if self._layout is not None:
      is_plain = type(sentence) is str and not self._lowercase
      data = sentence.encode() if is_plain else self._encode(sentence)  # type: ignore[union-attr]
      log10, doubt = self._score(self._layout, data, bos, eos)
      if not doubt or self._is_harmless(doubt, data):
        return log10
    sentence = _as_str(sentence)
    if bos and eos and self._layout is None and "s>" not in sentence:
      return float(self.model.score([sentence])[0])
    return sum((log10 for log10, _, _ in self._walk(sentence, bos, eos)), 0.0)

  def score_batch(
    self, sentences: Iterable[str | bytes], bos: bool = True, eos: bool = True
  ) -> np.ndarray:
    """Returns the `score` of each sentence, faster than a loop. KenLM lacks this."""
    lines = [sentences] if isinstance(sentences, str | bytes) else list(sentences)
    if self._layout is not None:
      score_some = functools.partial(self._score_some, lines, bool(bos), bool(eos))
      spans = parallel.spans(range(len(lines)), _TASK_SENTENCES)
      return np.concatenate([np.zeros(0), *parallel.imap(score_some, spans)])
    texts = list(map(_as_str, lines))
    log10_S = self.model.score(texts) if bos and eos else np.zeros(len(texts))
    for at, text in enumerate(texts):
      if not (bos and eos) or "s>" in text:
        log10_S[at] = self.score(text, bos, eos)
    return log10_S

  def _score_some(self, lines: list, bos: bool, eos: bool, span: range) -> np.ndarray:
    assert self._layout is not None
    lines = lines[span.start : span.stop]
    is_plain = set(map(type, lines)) == {str} and not self._lowercase
    encoded = list(map(str.encode if is_plain else self._encode, lines))
    start_S = arrays.offsets(np.fromiter(map(len, encoded), np.int64) + 1)
    data = b" ".join([*encoded, b""])
    log10_S, doubt_S = fused.score_each(self._layout, data, start_S, bos, eos)
    for at in np.flatnonzero(doubt_S).tolist():
      if not self._is_harmless(doubt_S[at], encoded[at]):
        log10_S[at] = self.score(lines[at], bos, eos)
    return log10_S

  def perplexity(self, sentence: str | bytes) -> float:
    """Returns a sentence's perplexity, over its words and </s>."""
    words = general.split(self.model, _as_str(sentence))
    return 10.0 ** (-self.score(sentence) / (len(words) + 1))

  def full_scores(
    self, sentence: str | bytes, bos: bool = True, eos: bool = True
  ) -> Iterator[general.Score]:
    """Yields (log10 probability, n-gram length, is unknown) for each word and </s>."""
    if self._layout is not None:
      data = self._encode(sentence)
      scores, doubt = fused.full_scores(self._layout, data, bool(bos), bool(eos))
      if not doubt or self._is_harmless(doubt, data):
        return iter(scores)
    return iter(self._walk(_as_str(sentence), bos, eos))

  def _walk(self, sentence: str, bos: bool, eos: bool) -> list[general.Score]:
    words = general.split(self.model, sentence) + ["</s>"] * bool(eos)
    return general.walk(self.model, general.OPENED * bool(bos), words)[0]

  def BeginSentenceWrite(self, state: State) -> None:
    """Makes `state` the start of a sentence."""
    state.context = general.OPENED

  def NullContextWrite(self, state: State) -> None:
    """Makes `state` no context at all."""
    state.context = b""

  def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
    """Returns log10 P(word | in_state), and makes `out_state` the state after it."""
    return self._advance(in_state, word, out_state)[0]

  def BaseFullScore(
    self, in_state: State, word: str, out_state: State
  ) -> FullScoreReturn:
    """`BaseScore`, with the n-gram's length and whether the word is unknown."""
    return FullScoreReturn(*self._advance(in_state, word, out_state))

  def _advance(self, in_state: State, word: str, out_state: State) -> general.Score:
    context = in_state.context
    if self._layout is not None and type(context) is bytes:
      is_plain = type(word) is str and not self._lowercase
      data = word.encode() if is_plain else self._encode(word)
      log10, length, token, kept, doubt = self._step(self._layout, context, data)
      if not doubt or self._is_harmless(doubt, data):
        context += token.to_bytes(4, sys.byteorder)
        out_state.context = context[-kept:] if kept else b""
        return log10, length, token == UNKNOWN
    (score,), out_state.context = general.walk(self.model, context, [_as_str(word)])
    return score

  def __contains__(self, word: str | bytes) -> bool:
    word = _as_str(word)
    if self._layout is not None:
      return not self._advance(State(), word, State())[2]
    if word in ("<s>", "</s>"):
      return True
    return UNKNOWN not in general.token_ids(self.model, [word], opens=True)[0]

  def __repr__(self) -> str:
    return f"<Model from {os.path.basename(self.path) or self.model!r}>"

  def __reduce__(self) -> tuple[Any, ...]:
    return type(self), (self.path or self.model,)


class LanguageModel(Model):
  """KenLM's older name for `Model`."""
