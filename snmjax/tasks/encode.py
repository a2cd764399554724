"""Lines as padded rows of token ids, for `snmjax.functional`."""

from collections.abc import Iterator

import numpy as np

from snmjax.errors import Error
from snmjax.host import arrays, parallel
from snmjax.text.reader import Passage, Reader
from snmjax.text.sources import Source


def _passages(reader: Reader, source: Source) -> Iterator[Passage]:
  return parallel.imap(lambda b: reader.passage(b, keep_blanks=True), source.blocks())


def tokens(
  reader: Reader, source: Source, length: int | None, pack: bool
) -> np.ndarray:
  words, lengths = [np.zeros(0, np.int32)], [np.zeros(0, np.int64)]
  for passage in _passages(reader, source):
    words.append(passage.text.word_T)
    lengths.append(np.diff(passage.end_S, prepend=0))
  length_B = np.concatenate(lengths)
  longest = int(length_B.max(initial=0))
  if length is not None and length < longest:
    raise Error(
      f"Line {length_B.argmax() + 1} of {source.name} has {longest} tokens with its "
      f"</s>, but length is {length}. Raise length, or split the line."
    )
  width = longest if length is None else length
  length_B = _packed(length_B, width) if pack else length_B
  is_token_BxT = np.arange(width) < length_B[:, None]
  token_BxT = np.full(is_token_BxT.shape, -1, np.int32)
  token_BxT[is_token_BxT] = reader.vocabulary.swapped(np.concatenate(words))
  return token_BxT


def _packed(length_S: np.ndarray, width: int) -> np.ndarray:
  """Returns the lengths of rows that each take as many of the next sentences as fit."""
  end_S, ends = arrays.offsets(length_S), [0]
  while ends[-1] < end_S[-1]:
    ends.append(end_S[np.searchsorted(end_S, ends[-1] + width, side="right") - 1])
  return np.diff(ends)


def tags(reader: Reader, source: Source) -> np.ndarray:
  found = [np.zeros(0, np.uint32)]
  for passage in _passages(reader, source):
    tag_T, last_S = passage.text.tag_T, passage.end_S - 1
    found.append(np.zeros(len(last_S), np.uint32) if tag_T is None else tag_T[last_S])
  return np.concatenate(found)
