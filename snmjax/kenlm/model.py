"""kenlm.Model."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from snmjax import api, progress
from snmjax.errors import Error, NotUtf8
from snmjax.files import remote
from snmjax.kenlm.values import Config, FullScoreReturn, State
from snmjax.query.calls import CLOSES, EACH, IS_ONE_WORD
from snmjax.tasks import walk

# How the short way says that a string needs the long one: it returns (), or raises.
_DECLINED = IndexError, TypeError, ValueError


class LoadError(Error, OSError):
  """A model cannot be read. Scripts written for KenLM catch OSError."""


def _loaded(path: str) -> api.Model:
  try:
    return api.load(path)
  except NotUtf8:
    progress.log.warning("%s is not UTF-8, so give its words as bytes.", path)
    return api.load(path, encoding="bytes")


class Model:
  """A model of any family or format, as the kenlm module presents one.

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
      is_url = remote.is_url(os.fsdecode(path))
      self.path = os.fsencode(path if is_url else os.path.abspath(path))
      try:
        self.model = _loaded(os.fsdecode(path))
      except Error as error:
        raise LoadError(str(error)) from error
    self.order: int = self.model.config["order"]
    self._walker = walk.Walker(self.model)
    self._opening = self._walker.opening

  def _as_str(self, text: str | bytes) -> str:
    if isinstance(text, bytes):
      keeps_bytes = self.model.reader.tokenizer.keeps_bytes
      return text.decode(errors="surrogateescape" if keeps_bytes else "replace")
    if isinstance(text, str):
      return text
    raise TypeError(f"Cannot convert {type(text)} to string")

  def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
    """Returns log10 P(sentence </s> | <s>); `bos` and `eos` can leave the marks out."""
    state = self._opening if bos else b""
    try:
      return self._walker.advance(state, sentence, CLOSES if eos else 0)[0]
    except _DECLINED:
      return self._walker.total(self._as_str(sentence), bool(bos), bool(eos))

  def score_batch(
    self, sentences: Iterable[str | bytes], bos: bool = True, eos: bool = True
  ) -> np.ndarray:
    """Returns the `score` of each sentence, on every core. KenLM lacks this."""
    given = [sentences] if isinstance(sentences, str | bytes) else sentences
    lines, tokenizer = list(map(self._as_str, given)), self.model.reader.tokenizer
    if not (bos and eos) or tokenizer.line_tags or tokenizer.keeps_bytes:
      return np.array([self.score(line, bos, eos) for line in lines], float)
    # Only an ARPA file lists words that reading a text would normalise.
    is_arpa, log10_S = self.model.config["family"] == "arpa", self.model.score(lines)
    for at, line in enumerate(lines):
      if "s>" in line or (is_arpa and not line.isascii()):
        log10_S[at] = self.score(line)
    return log10_S

  def perplexity(self, sentence: str | bytes) -> float:
    """Returns a sentence's perplexity, over its tokens and </s>."""
    return 10.0 ** (-self.score(sentence) / self._walker.events(self._as_str(sentence)))

  def full_scores(
    self, sentence: str | bytes, bos: bool = True, eos: bool = True
  ) -> Iterator[walk.Score]:
    """Yields (log10 probability, n-gram length, is unknown) for each word and </s>."""
    state, each = self._opening if bos else b"", bytearray()
    try:
      self._walker.advance(state, sentence, CLOSES if eos else 0, each)[0]
    except _DECLINED:
      return iter(self._walker.scores(self._as_str(sentence), bool(bos), bool(eos)))
    return EACH.iter_unpack(each)

  def BeginSentenceWrite(self, state: State) -> None:
    """Makes `state` the start of a sentence."""
    state.context = self._opening

  def NullContextWrite(self, state: State) -> None:
    """Makes `state` no context at all."""
    state.context = b""

  def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
    """Returns log10 P(word | in_state), and makes `out_state` the state after it."""
    try:
      log10, _, _, out_state.context = self._walker.advance(
        in_state.context, word, IS_ONE_WORD
      )
    except _DECLINED:
      log10, _, _, out_state.context = self._walker.word(
        in_state.context, self._as_str(word)
      )
    return log10

  def BaseFullScore(
    self, in_state: State, word: str, out_state: State
  ) -> FullScoreReturn:
    """`BaseScore`, with the n-gram's length and whether the word is unknown."""
    context = in_state.context
    try:
      *score, out_state.context = self._walker.advance(context, word, IS_ONE_WORD)
    except _DECLINED:
      *score, out_state.context = self._walker.word(
        context, self._as_str(word), bytearray()
      )
    return FullScoreReturn(*score)

  def __contains__(self, word: str | bytes) -> bool:
    return self._walker.knows(self._as_str(word))

  def __repr__(self) -> str:
    return f"<Model from {os.path.basename(self.path) or self.model!r}>"

  def __reduce__(self) -> tuple[Any, ...]:
    return type(self), (self.path or self.model,)


class LanguageModel(Model):
  """KenLM's older name for `Model`."""
