"""Scores words one after another with any family and any tokeniser."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from snmjax.model import Model
from snmjax.text.events import BOUNDARY, UNKNOWN, Text
from snmjax.text.streams import Block
from snmjax.text.tokenizer import SPACE_MARK, Tokenizer

OPENED = np.int32(BOUNDARY).tobytes()  # The context that is only <s>.
# A word's log10 probability, the length of its n-gram, and whether it is unknown.
Score = tuple[float, int, bool]

_WORD = re.compile(r"[^\x00- ]+")
_MARKS = ("<s>", "</s>")


def split(model: Model, sentence: str) -> list[str]:
  """Cuts at every kind of space, but for one inside a word that the model lists."""
  words = _WORD.findall(sentence)
  if sentence.isascii():
    return words
  normalize = Tokenizer().normalize
  return [
    part
    for word, known in zip(words, model.reader.vocabulary.ids(words), strict=True)
    for part in ([word] if known >= 0 else _WORD.findall(normalize(word)))
  ]


def token_ids(model: Model, words: Sequence[str], opens: bool) -> list[list[int]]:
  """Returns the ids of each word's tokens: one or more. `opens` says <s> is before."""
  tokenizer, vocabulary = model.reader.tokenizer, model.reader.vocabulary
  words = [word if _WORD.fullmatch(word) else "<unk>" for word in words]
  listed_W = vocabulary.ids(words) if tokenizer.kind == "whitespace" else None
  if listed_W is not None and (listed_W >= 0).all():
    return listed_W[:, None].tolist()
  lines = tokenizer(Block("\n".join([*words, ""]).encode(), "the sentence", 1))
  word_T = vocabulary.find(lines.pieces.key_N)[lines.piece_T]
  ids = np.where(word_T < 0, UNKNOWN, word_T).tolist()
  edges = itertools.pairwise([0, *lines.end_L])
  tokens = [ids[start : stop - 1] or [UNKNOWN] for start, stop in edges]
  if listed_W is not None:
    return [
      [i] if i >= 0 else t for i, t in zip(listed_W.tolist(), tokens, strict=True)
    ]
  if tokenizer.kind == "chars":  # As a line of its own, each word lost its space.
    space = max(int(vocabulary.ids([SPACE_MARK])[0]), UNKNOWN)
    for word_ids in tokens[opens:]:
      word_ids.insert(0, space)
  return tokens


def walk(
  model: Model, context: bytes, words: Sequence[str]
) -> tuple[list[Score], bytes]:
  """Returns the words' scores after a context, and the context that they leave.

  <s> costs nothing and opens a sentence. As in KenLM, </s> leaves no context.
  """
  scores: list[Score] = []
  run: list[str] = []
  for word in words:
    if word != "<s>":
      run.append(word)
    if word in _MARKS:
      scores += _run(model, context, run)[0] + [(0.0, 1, False)] * (word == "<s>")
      context, run = OPENED * (word == "<s>"), []
  rest, context = _run(model, context, run)
  return scores + rest, context


def _run(model: Model, context: bytes, words: list[str]) -> tuple[list[Score], bytes]:
  """`walk` for words among which only the last may be a mark, </s>."""
  if not words:
    return [], context
  scorer, closes = model.scorer, words[-1] == "</s>"
  # A state may come from another model, and kernels index by id unchecked.
  past = np.frombuffer(context, np.int32).clip(0, len(model.reader.vocabulary) - 1)
  opens = context.startswith(OPENED)
  tokens = token_ids(model, words[: len(words) - closes], context in (b"", OPENED))
  tokens += [[BOUNDARY]] * closes
  word_T = np.concatenate([past, *tokens]).astype(np.int32)
  text = Text.from_words(word_T[opens:], opens)
  span = range(len(past) - opens, len(text))
  log10_N = (scorer.log_probs(text, span) / np.log(10)).tolist()
  order_N = scorer.matched_orders(text, span).tolist()
  edges = itertools.pairwise(itertools.accumulate(map(len, tokens), initial=0))
  scores = [
    (sum(log10_N[start:stop]), order_N[stop - 1], UNKNOWN in ids)
    for (start, stop), ids in zip(edges, tokens, strict=True)
  ]
  # One word at least is kept, to tell the middle of a sentence from a null context.
  return scores, word_T[-max(scorer.context_words, scorer.history, 1) :].tobytes()
