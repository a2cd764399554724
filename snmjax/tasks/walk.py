"""Advances a model's state by strings, whatever its family and tokeniser."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from snmjax import progress
from snmjax.errors import Error
from snmjax.files import archive
from snmjax.models.bundle import Bundle
from snmjax.query import calls
from snmjax.query.calls import CLOSES, EACH, IS_NORMAL, IS_ONE_WORD, OPENS
from snmjax.query.state import Context
from snmjax.text import scanner
from snmjax.text.events import BOUNDARY, UNKNOWN
from snmjax.text.tokenizer import SPACE_MARK

# A word's log10 probability, the length of its n-gram, and whether it is unknown.
Score = tuple[float, int, bool]
# Bytes for a compiled model, and otherwise a `Context`. No bytes are no context.
AnyState = Any
Step = tuple[float, int, bool, AnyState]

_STRAY_MARK = re.compile(rb"(?<![^\0- ])</?s>(?![^\0- ])")
_MOST_WORDS_KEPT = 1 << 16


class Walker:
  """The strings that single calls give, on their way to one `advance`.

  Attributes:
    advance: As `calls.caller` describes it. Given a str, it may return () or raise
      TypeError; `total`, `scores` and `word` serve every case.
    opening: The state after <s>.
  """

  def __init__(self, model: Bundle) -> None:
    self._scorer, self._tokenizer = model.scorer, model.reader.tokenizer
    self._vocabulary, self._family = model.reader.vocabulary, model.config["family"]
    if self._vocabulary.eos_id is not None:
      raise Error(
        "This model is of token ids, and has no <unk> for KenLM's interface to give "
        "other words. Use snmjax.functional, or `snmjax score`."
      )
    self._reader = model.reader
    spaces = re.escape(self._tokenizer.spaces.decode())
    self._word = re.compile(f"[^{spaces}]+")
    self._run: Callable[..., Any] = self._run_in_numpy
    self._state_type: type = Context
    if self._scorer.is_compiled:
      # A model of characters must tell a sentence's middle from its start.
      given = self._vocabulary, self._tokenizer.spaces, self._tokenizer.kind == "chars"
      self._run = calls.caller(self._scorer.new_program(), *given)
      self._state_type = bytes
    self.opening = self._run(b"", b"", CLOSES | OPENS | IS_NORMAL)[3]
    self._cut_word = functools.lru_cache(_MOST_WORDS_KEPT)(self._cut)
    self.advance: Callable[..., Any] = self._run
    tokenizer = self._tokenizer
    if tokenizer.kind != "whitespace" or tokenizer.lowercase or tokenizer.line_tags:
      self.advance = self._cut_and_run
    if self._state_type is Context:
      self.advance = self._decline

  def _decline(self, state: AnyState, text: str, mode: int, *_: Any) -> tuple[()]:
    if mode & IS_ONE_WORD:
      progress.log.warning(
        "This %s model is not compiled, so each word costs a millisecond or so. kn5, "
        "snm5, gated and gated_fast take microseconds.",
        self._family,
      )
      self.advance = lambda *_: ()
    return ()

  def _cut_and_run(self, state: AnyState, text: str, mode: int, *each: Any) -> Any:
    if type(text) is not str or "s>" in text or "\t" in text or each:
      return ()
    if mode == IS_ONE_WORD:
      return self._run(state, self._tokens_of(state, text), IS_NORMAL)
    return self._run(state, self._tokenizer.cut(text), mode | IS_NORMAL)

  @archive.blaming_damage
  def _run_in_numpy(
    self, state: AnyState, tokens: bytes, mode: int, each: bytearray | None = None
  ) -> Step:
    scanned = scanner.scan(tokens.replace(b"\n", b" ") + b"\n", self._tokenizer.spaces)
    word_N = np.append(
      self._vocabulary.find_tokens(scanned), np.full(mode & CLOSES, BOUNDARY, np.int32)
    )
    word_N[word_N < 0] = UNKNOWN
    if mode & OPENS or not len(word_N):
      return 0.0, 1, False, Context.start() if mode & OPENS else state
    now = state or Context.start(opens_sentence=False)
    log_N, after = self._scorer.advance(now, word_N)
    log10_N, order_N = log_N / np.log(10), np.ones(1, int)
    if each is not None:
      order_N = self._scorer.matched_orders(*now.followed_by(word_N))
      each[:] = b"".join(map(EACH.pack, log10_N, order_N, (word_N == UNKNOWN).tolist()))
    return (
      float(log10_N.sum()),
      int(order_N[-1]),
      UNKNOWN in word_N,
      b"" if mode & CLOSES else after,
    )

  def _cut(self, word: str) -> bytes:
    """Returns a word's tokens: one or more. A listed word is found as it is spelled."""
    if not self._word.fullmatch(word):
      return b"<unk>"
    if self._tokenizer.kind == "whitespace" and self._vocabulary.ids([word])[0] >= 0:
      return word.encode(errors="surrogateescape")
    return _STRAY_MARK.sub(b"<unk>", self._tokenizer.cut(word)).strip() or b"<unk>"

  def _tokens_of(self, state: AnyState, word: str) -> bytes:
    if self._tokenizer.kind == "chars" and state and state != self.opening:
      return f"{SPACE_MARK} ".encode() + self._cut_word(word)
    return self._cut_word(word)

  def split(self, sentence: str) -> list[str]:
    """Cuts at every kind of space, but for one inside a word that the model lists."""
    words, normalize = self._word.findall(sentence), self._tokenizer.normalize
    if sentence.isascii() or normalize(sentence) == sentence:
      return words
    return [
      part
      for word, known in zip(words, self._vocabulary.ids(words), strict=True)
      for part in ([word] if known >= 0 else self._word.findall(normalize(word)))
    ]

  def word(self, state: AnyState, word: str, *each: bytearray) -> Step:
    """<s> costs nothing and opens a sentence. As in KenLM, </s> leaves no context."""
    if state != b"" and not self._fits(state):
      state = b""  # It is another model's.
    if word == "<s>":
      return 0.0, 1, False, self.opening
    if word == "</s>":
      return self._run(state, b"", CLOSES | IS_NORMAL, *each)
    return self._run(state, self._tokens_of(state, word), IS_NORMAL, *each)

  def _fits(self, state: AnyState) -> bool:
    if not isinstance(state, self._state_type):
      return False
    size = len(self._vocabulary)
    return not isinstance(state, Context) or state.text.word_T.max() < size

  def total(self, sentence: str, bos: bool, eos: bool) -> float:
    """Returns a sentence's log10 probability. Only a whole one may have a tag."""
    is_whole = bos and eos and "s>" not in sentence
    if is_whole and self._tokenizer.line_tags and "\t" in sentence:
      log_T = self._scorer.log_probs(self._reader.context(sentence))
      return float(log_T.sum() / np.log(10))
    is_plain = self._tokenizer.kind != "whitespace" or sentence.isascii()
    tokens = self._tokenizer.cut(sentence)
    if b"s>" in tokens or not (is_plain or tokens == sentence.encode(errors="replace")):
      return sum((score[0] for score in self.scores(sentence, bos, eos)), 0.0)
    return self._run(self.opening if bos else b"", tokens, CLOSES * eos | IS_NORMAL)[0]

  def scores(self, sentence: str, bos: bool, eos: bool) -> list[Score]:
    """Returns the score of each word of a sentence."""
    state, each = self.opening if bos else b"", bytearray()
    words, scores = self.split(sentence), list[Score]()
    if self._tokenizer.kind == "whitespace" and "s>" not in sentence:
      cuts = list(map(self._cut_word, words))
      if not any(b" " in cut for cut in cuts):
        self._run(state, b" ".join(cuts), CLOSES * eos | IS_NORMAL, each)
        return list(EACH.iter_unpack(each))
    for word in words + ["</s>"] * eos:
      log10, order, is_unknown, state = self.word(state, word, each)
      scores.append((log10, order, is_unknown))
    return scores

  def knows(self, word: str) -> bool:
    """Whether the vocabulary has every token of a word."""
    if word in ("<s>", "</s>"):
      return True
    if self._state_type is bytes:
      return not (self.advance(b"", word, IS_ONE_WORD) or self.word(b"", word))[2]
    scanned = scanner.scan(self._cut_word(word) + b"\n")
    return bool(self._vocabulary.find_tokens(scanned).min() > UNKNOWN)

  def events(self, sentence: str) -> int:
    """Returns how many tokens of a sentence are scored, with its </s>."""
    if self._tokenizer.kind == "whitespace":
      return len(self.split(sentence)) + 1
    return len(self._tokenizer.cut(sentence).split()) + 1
