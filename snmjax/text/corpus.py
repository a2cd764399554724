"""Training text: reading it, choosing its vocabulary, and setting some aside."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from snmjax.errors import Error
from snmjax.host import arrays, hashing, parallel
from snmjax.runtime.run import Run
from snmjax.text import events, reader, scanner, splitting, streams, token_ids
from snmjax.text.events import UNKNOWN, Text
from snmjax.text.review import Review
from snmjax.text.sources import Source, require_words
from snmjax.text.tokenizer import Tokenizer
from snmjax.text.vocabulary import MAX_WORDS, RESERVED, Vocabulary

_CHUNK = 1 << 18
_NUMBER = re.compile(rb"[-+]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


@dataclasses.dataclass(frozen=True)
class Corpus:
  """All that a family is trained from.

  Attributes:
    text: The events to count.
    vocabulary: Most frequent words first. Some may be absent from `text`.
    sources: The events of each training file.
    heldout: Text to fit on, if the user gave any.
  """

  text: Text
  vocabulary: Vocabulary
  sources: list[range]
  heldout: Text | None = None

  def with_heldout(
    self,
    run: Run,
    most_events: int,
    share: float = 0.1,
    block_events: int = 2000,
    phase: float = 0.5,
  ) -> "Corpus":
    """Returns this corpus if it has enough held-out text, or else sets blocks aside.

    The blocks are evenly spaced, and a `phase` from 0 to 1 shifts them along. They
    leave the counted text with their copies, because on counted text no link ever looks
    unseen. A corpus too small to spare any gets no held-out text.
    """
    size = min(most_events, int(share * len(self.text)))
    given = self.heldout
    if size < 10 or (
      given is not None and len(given) >= min(splitting.LEAST_HELDOUT, size // 4)
    ):
      return self
    text, sources, heldout = splitting.set_aside(
      run, self.text, self.sources, size, share, block_events, phase
    )
    if given is not None:
      heldout = events.concatenate(run, [given, heldout])
    return Corpus(text, self.vocabulary, sources, heldout)


class Census:
  """Numbers and counts every distinct token of the training text."""

  def __init__(self) -> None:
    self._numbering = hashing.Numbering(1 << 16)
    self._spellings = [RESERVED]
    self._count_U = np.zeros(2, np.int64)
    # Joining texts needs BOUNDARY to be right even before `choose`.
    self._numbering.add(scanner.scan(RESERVED).key_N)

  def passages(self, source: Source, tokenizer: Tokenizer) -> Iterator[reader.Passage]:
    """Reads a source, with provisional ids for `choose` to translate."""
    blocks = reader.tracked_blocks(source, "Reading", cut_for=tokenizer)
    for sentences in parallel.imap(tokenizer, blocks):
      number_P, new_P = self._numbering.add(sentences.pieces.key_N)
      self._spellings.append(sentences.pieces.spell(new_P))
      if self._numbering.size > MAX_WORDS:
        raise Error(
          f"{source.name} takes the text past the limit of {MAX_WORDS:,} distinct "
          "tokens. Use a subword tokeniser, or set text.vocab_file."
        )
      if self._numbering.size > len(self._count_U):
        self._count_U = arrays.padded(self._count_U, 2 * self._numbering.size)
      count_P = np.bincount(sentences.piece_T, minlength=len(number_P))
      np.add.at(self._count_U, number_P, count_P)
      yield reader.as_passage(sentences, number_P)

  def choose(
    self, min_count: int = 1, max_vocab: int | None = None, known: bytes = b""
  ) -> tuple[Vocabulary, np.ndarray]:
    """Returns the vocabulary, and the id in it for each provisional id.

    The words of `known`, one a line, come first. Ties go to the word seen first.
    """
    tokens = scanner.scan(b"".join(self._spellings))
    count_U = self._count_U[: self._numbering.size]
    ranked = np.argsort(-count_U, kind="stable")[: np.sum(count_U >= min_count)]
    if max_vocab:
      marks = scanner.scan(b"<s> </s> <unk>\n").key_N
      ranked = ranked[~np.isin(tokens.key_N[ranked], marks)][:max_vocab]
    vocabulary = Vocabulary.from_spelling(known + tokens.spell(ranked))
    word_U = vocabulary.find(tokens.key_N)
    return vocabulary, np.where(word_U < 0, np.int32(UNKNOWN), word_U)


def read_vocabulary(path: str, tokenizer: Tokenizer) -> Vocabulary:
  """Reads a list of words. A column of counts or scores beside them is ignored."""
  if tokenizer.keeps_bytes:
    data = b"".join(block.data for block in streams.read_blocks(path))
    words = data.decode(errors="surrogateescape")
  else:
    words = streams.read_settings(path)
  spelling = tokenizer.normalize(words).encode(errors="surrogateescape")
  tokens = scanner.scan(spelling, tokenizer.spaces)
  if not len(tokens.key_N):
    raise Error(f"text.vocab_file {path} is empty. List one word a line.")
  # KenLM's lists put many words on a line. SRILM's, Kaldi's and SentencePiece's put a
  # number after each word, and `uniq -c` puts one before.
  word_N = np.arange(len(tokens.key_N))
  length_L = np.diff(tokens.line_end_L, prepend=0)
  pair_P = np.flatnonzero(length_L == 2)
  for column_P in (tokens.line_end_L[pair_P] - 1, tokens.line_end_L[pair_P] - 2):
    fields = tokens.spell(column_P).split(b"\n")[:-1]
    is_number_P = np.array([bool(_NUMBER.fullmatch(field)) for field in fields], bool)
    if 2 * is_number_P.sum() > np.count_nonzero(length_L):
      odd = np.setdiff1d(np.flatnonzero(length_L > 1), pair_P[is_number_P])
      if len(odd):
        raise Error(
          f"text.vocab_file {path}, line {odd[0] + 1} is not a word and a number, as "
          "most lines are. Remove it, or list only the words."
        )
      word_N = np.delete(word_N, column_P)
      break
  return Vocabulary.from_spelling(tokens.spell(word_N))


def renumber(text: Text, word_U: np.ndarray) -> None:
  """Replaces each id u of a text by word_U[u], in place."""

  def translate(span: range) -> None:
    word_N = text.word_T[span.start : span.stop]
    word_N[:] = word_U.take(word_N)

  parallel.run(translate, parallel.spans(range(len(text)), _CHUNK))


def read_corpus(
  run: Run,
  sources: Sequence[Source],
  heldout: Source | None,
  tokenizer: Tokenizer,
  settings: Mapping[str, Any],
  review: Review | None = None,
) -> Corpus:
  """Reads the training text once, and chooses its vocabulary by a config's `text`."""
  joiner, review = events.Joiner(run), review or Review()
  vocabulary = token_ids.vocabulary_of(sources, settings)
  if settings["vocab_file"]:
    vocabulary = read_vocabulary(settings["vocab_file"], tokenizer)
  if vocabulary:
    fixed = reader.Reader(tokenizer, vocabulary)
    spans = [reader.extend(joiner, review.watch(fixed.passages(s))) for s in sources]
    text = joiner.finish()
  else:
    census = Census()
    spans = [
      reader.extend(joiner, review.watch(census.passages(source, tokenizer)))
      for source in sources
    ]
    vocabulary, word_U = census.choose(settings["min_count"], settings["max_vocab"])
    renumber(text := joiner.finish(), word_U)
  require_words(sources, [text.word_T[s.start : s.stop].any() for s in spans])
  spans = list(filter(None, spans))
  review.warn(tokenizer)
  if settings["vocab_file"] and text.word_T.max() <= UNKNOWN:
    raise Error(
      f"text.vocab_file {settings['vocab_file']} has none of the training text's "
      "words. List one word a line, with no quotes or commas."
    )
  if heldout is None:
    return Corpus(text, vocabulary, spans)
  held = reader.Reader(tokenizer, vocabulary).read(heldout, run)
  require_words([heldout], [held.word_T.any()])
  return Corpus(text, vocabulary, spans, held)
