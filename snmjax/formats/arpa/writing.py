"""Writes a back-off model as an ARPA file, on every core.

N-grams come sorted as the 1-grams are, which IRSTLM needs and compressors like.
"""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from snmjax import progress
from snmjax.errors import Error
from snmjax.features import fingerprints
from snmjax.files import atomic, stdout
from snmjax.host import arrays, parallel
from snmjax.host.native import Int, inlined, kernel
from snmjax.models.backoff.model import Backoff, Level
from snmjax.text import compression
from snmjax.text.events import BOUNDARY
from snmjax.text.vocabulary import Vocabulary

_TAB, _NEWLINE, _SPACE, _MINUS, _POINT, _ZERO = b"\t\n -.0"
_DECIMALS = 7  # About what float32 holds.
_LOG_ZERO = -99.0
_NUMBER_BYTES = _DECIMALS + 6
_CHUNK_LINKS = 1 << 15


class _Contexts(NamedTuple):
  """R rows of a level, in the file's order, and their words."""

  row_R: np.ndarray
  word_RxK: np.ndarray


def write(
  vocabulary: Vocabulary,
  model: Backoff,
  path: str | os.PathLike,
  comments: str = "",
  as_lmplz: bool = False,
) -> None:
  """Writes to "-", or atomically to a file that is compressed if its suffix says so.

  With `as_lmplz`, <unk> comes first, and <s> has the log probability 0.
  """
  encode = compression.encoder(path)
  whole = stdout.Whole(sys.stdout.buffer) if path == "-" else None
  with whole or atomic.replacing(path) as file:
    made = chunks(vocabulary, model.levels, encode, comments, as_lmplz)
    for chunk in progress.track(made, "Writing", "B", size=len):
      file.write(chunk)


def chunks(
  vocabulary: Vocabulary,
  levels: list[Level],
  encode: Callable[[memoryview], bytes | memoryview],
  comments: str = "",
  as_lmplz: bool = False,
) -> Iterator[bytes | memoryview]:
  """Yields the file as runs of whole lines, each put through `encode`."""
  spelling_B = np.append(vocabulary.spelling_B, np.frombuffer(b"<s>\n", np.uint8))
  start_V = np.append(0, np.flatnonzero(spelling_B == _NEWLINE) + 1)

  def text(words: str) -> bytes | memoryview:
    return encode(memoryview(os.fsencode(words)))

  def lines(order: int, contexts: _Contexts) -> tuple[bytes | memoryview, _Contexts]:
    level, higher = levels[order - 1], levels[order : order + 1]
    owner_N, link_N = level.table.links_of(contexts.row_R)
    target_N = level.table.word_L.take(link_N).clip(0, len(start_V) - 3)
    word_NxK = np.column_stack([contexts.word_RxK.take(owner_N, axis=0), target_N])
    log_prob_N = level.log_prob_L.take(link_N).astype(np.float32, copy=False)
    row_N, log_backoff_N = np.full(len(link_N), -1), np.zeros(0, np.float32)
    for above in higher:
      row_N = above.table.find_rows(fingerprints.context_keys(word_NxK))
      log_backoff_N = arrays.gather(above.log_backoff_R, row_N).astype(np.float32)
    kept_M = np.flatnonzero(row_N >= 0)
    longer = _Contexts(row_N.take(kept_M), word_NxK.take(kept_M, axis=0))
    if order == 1:  # BOUNDARY is two lines: <s> has the weight, </s> the probability.
      word_NxK = np.insert(word_NxK, 0, len(start_V) - 2, axis=0)
      log_prob_N = np.insert(log_prob_N, 0, 0 if as_lmplz else _LOG_ZERO)
      log_backoff_N = np.insert(log_backoff_N, 1, 0) if higher else log_backoff_N
      for column in (word_NxK, log_prob_N, log_backoff_N) if as_lmplz else ():
        column[:3] = np.roll(column[:3], 1, axis=0)
    line_B = _format(word_NxK, log_prob_N, log_backoff_N, spelling_B, start_V)
    return encode(line_B.data), longer

  counts = [level.table.links + (level is levels[0]) for level in levels]
  header = "".join(f"ngram {n}={count}\n" for n, count in enumerate(counts, 1))
  yield text(f"{comments}\\data\\\n{header}")
  parts = [_Contexts(np.zeros(1, np.int64), np.zeros((1, 0), np.int32))]
  for order, level in enumerate(levels, 1):
    yield text(f"\n\\{order}-grams:\n")
    pieces, parts = _evenly(parts, level, order), []
    for chunk, longer in parallel.imap(functools.partial(lines, order), pieces):
      parts.append(longer)
      yield chunk
  yield text("\n\\end\\\n")


def _evenly(parts: list[_Contexts], level: Level, order: int) -> Iterator[_Contexts]:
  """Cuts a level's contexts into runs of about equal work, and checks their sum."""
  start_R, links = level.table.start_R, 0
  while parts:
    row_R, word_RxK = parts.pop(0)
    before_R = arrays.offsets(start_R.take(row_R + 1) - start_R.take(row_R))
    links += before_R[-1]
    if links > level.table.links:
      break
    first_P = np.flatnonzero(np.diff(before_R[:-1] // _CHUNK_LINKS, prepend=-1))
    for first, stop in zip(first_P, [*first_P[1:], len(row_R)], strict=False):
      yield _Contexts(row_R[first:stop], word_RxK[first:stop])
  if links != level.table.links:
    raise Error(
      f"The model's {order}-grams do not follow from its shorter ones, so it is "
      "damaged. Check it with `snmjax info`."
    )


@inlined
def _put(line_B: np.ndarray, at: Int, byte: Int) -> Int:
  line_B[np.uint64(at)] = byte
  return at + 1


@inlined
def _put_number(line_B: np.ndarray, at: Int, value: float) -> Int:
  if value == 0:
    return _put(line_B, at, _ZERO)
  if not abs(value) < 1000:
    value = _LOG_ZERO
  if value < 0:
    at = _put(line_B, at, _MINUS)
  scaled = np.uint64(min(abs(np.float64(value)), 999.0) * 10**_DECIMALS + 0.5)
  point = at + 1 + (scaled >= 10 ** (_DECIMALS + 1)) + (scaled >= 10 ** (_DECIMALS + 2))
  for place in range(_DECIMALS, 0, -1):
    _put(line_B, point + place, np.uint64(_ZERO) + scaled % np.uint64(10))
    scaled //= np.uint64(10)
  _put(line_B, point, _POINT)
  for place in range(point - 1, at - 1, -1):
    _put(line_B, place, np.uint64(_ZERO) + scaled % np.uint64(10))
    scaled //= np.uint64(10)
  return point + 1 + _DECIMALS


@kernel
def _format(
  word_NxK: np.ndarray,
  log_prob_N: np.ndarray,
  log_backoff_N: np.ndarray,
  spelling_B: np.ndarray,
  start_V: np.ndarray,
) -> np.ndarray:
  """Returns N lines. The last word of start_V is <s>. The top order has no weights."""
  order, opening = word_NxK.shape[1], len(start_V) - 2
  start_NxK, size = np.empty(word_NxK.shape, np.uint64), 0
  for i in range(len(word_NxK)):
    for k in range(order):
      word = word_NxK[i, k]
      word = np.uint64(opening if word == BOUNDARY and k < order - 1 else word)
      start_NxK[i, k] = start_V[word]
      size += start_V[word + np.uint64(1)] - start_V[word]
  line_B, at = np.empty(size + 2 * _NUMBER_BYTES * len(word_NxK), np.uint8), 0
  for i in range(len(word_NxK)):
    at = _put(line_B, _put_number(line_B, at, log_prob_N[i]), _TAB)
    for k in range(order):
      source = start_NxK[i, k]
      while spelling_B[source] != _NEWLINE:
        at, source = _put(line_B, at, spelling_B[source]), source + np.uint64(1)
      at = _put(line_B, at, _SPACE)
    at -= 1
    if len(log_backoff_N):
      at = _put_number(line_B, _put(line_B, at, _TAB), log_backoff_N[i])
    at = _put(line_B, at, _NEWLINE)
  return line_B[:at]
