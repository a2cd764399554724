"""Scores a sentence or a word with an n-gram model in one compiled call.

The batched look-up costs microseconds before its first word, which is all that a short
sentence may take. Here a model is one array of addresses, because numba spends 0.1 us
on each array argument, and the kernels are called without its dispatch on types.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from snmjax.counts import table as tables
from snmjax.features import fingerprints
from snmjax.formats.arpa import lines
from snmjax.host import hashing
from snmjax.host.native import Int, array_at, inlined, kernel, prefetch
from snmjax.model import Model
from snmjax.models.backoff.interpolated import Interpolated
from snmjax.models.backoff.model import Backoff
from snmjax.models.packed.model import Packed
from snmjax.models.snm.model import Snm
from snmjax.text import scanner
from snmjax.text.events import BOUNDARY, UNKNOWN

# Why a result may be wrong: normalising might find an unknown word that is not ASCII,
# or the words hold <s> or </s>.
MAY_NORMALIZE, HAS_MARK = 1, 2

_BACKOFF, _INTERPOLATED, _SNM = range(3)
# A layout's rows: the form and V, the vocabulary's slots, then six for each order.
_SLOTS, _KEYS, _STARTS, _WORDS, _DIRECTORY, _LINK_VALUES, _ROW_VALUES = range(1, 8)
_TYPES = np.uint64, np.uint32, np.int32, np.uint32, np.float32, np.float32
_PER_LEVEL = len(_TYPES)
_FEW = 48  # For a sentence's events, searching in lockstep costs more than it saves.
_TILE = 256  # Events of a batch in flight: enough to hide the latency of memory.
_HALF = np.uint64(32)
_SEED = np.uint64(fingerprints.SEED)
_OPENING = tuple(b"<s>")

_EVENT = np.dtype(
  [
    ("key", np.uint64),  # Of the word, and then of its context.
    ("state", np.uint64),  # The fingerprint of the context so far.
    ("row", np.int64),
    ("link", np.int64),
    ("length", np.int64),  # Of what a binary search has left.
    ("value", np.float64),
    ("total", np.float64),
    ("word", np.int32),
    ("order", np.int32),  # Of the longest n-gram that ends here.
    ("context", np.int32),  # Words in the longest context that has a row.
    ("reach", np.int32),  # As in `Text`.
    ("queued", np.uint32),  # These two are lists of events, kept here to allocate once.
    ("searching", np.uint32),
  ]
)


def layout_of(model: Model) -> np.ndarray | None:
  """Returns the addresses of a model's arrays, or None if the kernels cannot read it.

  It is valid for as long as the model lives.
  """
  scorer, vocabulary = model.scorer, model.reader.vocabulary
  if isinstance(scorer, Packed):
    scorer = scorer.unpacked
  if type(scorer) is Backoff:
    form, values = _BACKOFF, [(v.log_prob_L, v.log_backoff_R) for v in scorer.levels]
  elif type(scorer) is Interpolated:
    form, values = _INTERPOLATED, [(v.share_L, v.leftover_R) for v in scorer.levels]
  elif type(scorer) is Snm and all(
    matrix.pattern.ngram_order == order and matrix.source is None
    for order, matrix in enumerate(scorer.matrices, 1)
  ):
    form, values = _SNM, [(m.value_L, m.sum_R) for m in scorer.matrices]
  else:
    return None
  columns = [
    column
    for table, pair in zip(scorer.ngram_tables, values, strict=True)
    for column in (table.key_R, table.start_R, table.word_L, table.directory_S, *pair)
  ]
  is_plain = all(
    isinstance(column, np.ndarray)
    and column.flags.c_contiguous
    and column.dtype == kind
    for column, kind in zip(columns, _TYPES * len(values), strict=True)
  )
  if not is_plain or model.reader.tokenizer.kind != "whitespace":
    return None
  places = [(a.ctypes.data, len(a)) for a in (vocabulary.slot_Sx2, *columns)]
  return np.array([(form, len(vocabulary)), *places], np.int64)


def direct(function: Any, *arguments: Any) -> Callable[..., Any]:
  """Returns a kernel's machine code for arguments like these. It checks no types."""
  return function.dispatcher.compile(tuple(map(numba.typeof, arguments)))


@inlined
def _identify(layout_Ax2: np.ndarray, event: Any) -> Int:
  """Sets an event's word from its key. Returns whether the vocabulary has it."""
  slot_Sx2 = array_at(layout_Ax2[_SLOTS, 0], (layout_Ax2[_SLOTS, 1], 2), np.uint64)
  slot = hashing.slot_of(slot_Sx2, event.key)
  is_known = slot_Sx2[slot, 0] != 0 and slot_Sx2[slot, 1] < np.uint64(layout_Ax2[0, 1])
  event.word = np.int64(slot_Sx2[slot, 1]) if is_known else UNKNOWN
  return is_known


@inlined
def _doubt(data: Any, start: int, stop: int, word: int, is_known: bool) -> int:
  if is_known:
    return HAS_MARK if word == BOUNDARY else 0
  if stop - start == 3 and (data[start], data[start + 1], data[stop - 1]) == _OPENING:
    return HAS_MARK
  for at in range(start, stop):
    if data[at] > 127:
      return MAY_NORMALIZE
  return 0


@inlined
def _read(
  layout_Ax2: np.ndarray,
  data: Any,
  span: Any,
  bos: bool,
  event_T: np.ndarray,
  first: int,
) -> tuple[int, int]:
  """Appends the words of a span of bytes, and </s>. Returns their end and any doubt.

  The event before `first` must be BOUNDARY.
  """
  slot_Sx2 = array_at(layout_Ax2[_SLOTS, 0], (layout_Ax2[_SLOTS, 1], 2), np.uint64)
  mask = np.uint64(len(slot_Sx2) - 1)
  at, size, doubt = span[0], first, 0
  while at < span[1]:
    stop = lines.token_end(data, at)
    if stop > at:
      event = event_T[np.uint64(size)]
      event.key, event.row, event.link = (
        scanner.token_key(data, len(data), at, stop),
        at,
        stop,
      )
      prefetch(slot_Sx2, 2 * np.int64((event.key >> _HALF) & mask))
      size += 1
    at = stop + 1
  for t in range(first, size):
    event = event_T[np.uint64(t)]
    is_known = _identify(layout_Ax2, event)
    event.reach = t - first + bos
    doubt |= _doubt(data, event.row, event.link, event.word, is_known)
  event_T[size].word, event_T[size].reach = BOUNDARY, size - first + bos
  return size + 1, doubt


@inlined
def _guess_rows(
  level_Ax2: np.ndarray, event_T: np.ndarray, size: Int, back: Int
) -> None:
  """Extends the queued events' contexts by a word, and requests their likely rows."""
  key_R = array_at(level_Ax2[_KEYS, 0], (level_Ax2[_KEYS, 1],), np.uint64)
  start_R = array_at(level_Ax2[_STARTS, 0], (level_Ax2[_STARTS, 1],), np.uint32)
  value_R = array_at(
    level_Ax2[_ROW_VALUES, 0], (level_Ax2[_ROW_VALUES, 1],), np.float32
  )
  directory_S = array_at(
    level_Ax2[_DIRECTORY, 0], (level_Ax2[_DIRECTORY, 1],), np.uint32
  )
  for i in range(size):
    t = event_T[i].queued
    event = event_T[t]
    state = hashing.extend(event.state, event_T[t - np.uint64(back)].word)
    key = hashing.finish(state)
    row = tables.guess_row(directory_S, len(key_R), key)
    event.state, event.key, event.row = state, key, row
    prefetch(key_R, row - 3)
    prefetch(key_R, row + 2)
    prefetch(start_R, row)
    prefetch(value_R, row)


@inlined
def _settle_rows(level_Ax2: np.ndarray, event_T: np.ndarray, size: Int) -> Int:
  """Keeps the queued events that have a row, and requests their links. Counts them."""
  key_R = array_at(level_Ax2[_KEYS, 0], (level_Ax2[_KEYS, 1],), np.uint64)
  start_R = array_at(level_Ax2[_STARTS, 0], (level_Ax2[_STARTS, 1],), np.uint32)
  word_L = array_at(level_Ax2[_WORDS, 0], (level_Ax2[_WORDS, 1],), np.int32)
  value_L = array_at(
    level_Ax2[_LINK_VALUES, 0], (level_Ax2[_LINK_VALUES, 1],), np.float32
  )
  found = np.uint64(0)
  for i in range(size):
    t = event_T[i].queued
    event = event_T[t]
    row = tables.settle_row(key_R, event.row, event.key)
    if row >= 0:
      start = np.int64(start_R[np.uint64(row)])
      stop: Int = min(np.int64(start_R[np.uint64(row + 1)]), len(word_L))
      length = min(stop - start, event.word + 1)
      event.row, event.link, event.length = row, start, length
      prefetch(word_L, start + (length >> 1))
      prefetch(value_L, start + (length >> 1))
      event_T[found].queued = t
      found += np.uint64(1)
  return found


@inlined
def _search_together(level_Ax2: np.ndarray, event_T: np.ndarray, size: Int) -> None:
  """Runs the queued events' binary searches in lockstep, to overlap their misses."""
  word_L = array_at(level_Ax2[_WORDS, 0], (level_Ax2[_WORDS, 1],), np.int32)
  value_L = array_at(
    level_Ax2[_LINK_VALUES, 0], (level_Ax2[_LINK_VALUES, 1],), np.float32
  )
  active = np.uint64(0)
  for i in range(size):
    event_T[active].searching = event_T[i].queued
    active += np.uint64(event_T[event_T[i].queued].length > 1)
  while active:
    remaining, active = active, np.uint64(0)
    for j in range(remaining):
      t = event_T[j].searching
      event = event_T[t]
      link, length = _halve(word_L, event.link, event.length, event.word)
      event.link, event.length, event_T[active].searching = link, length, t
      prefetch(word_L, link + (length >> 1))
      active += np.uint64(length > 1)
  for i in range(size):
    prefetch(value_L, event_T[event_T[i].queued].link)


@inlined
def _halve(word_L: np.ndarray, link: Int, length: Int, word: Int) -> tuple[Int, Int]:
  half = length >> 1
  return link + (
    half & -np.int64(word_L[np.uint64(link + half)] <= word)
  ), length - half


@inlined
def _follow_links(
  form: int, level_Ax2: np.ndarray, event_T: np.ndarray, size: Int, order: int
) -> None:
  """Finds each queued event's link, and takes its value up to this order."""
  word_L = array_at(level_Ax2[_WORDS, 0], (level_Ax2[_WORDS, 1],), np.int32)
  value_L = array_at(
    level_Ax2[_LINK_VALUES, 0], (level_Ax2[_LINK_VALUES, 1],), np.float32
  )
  value_R = array_at(
    level_Ax2[_ROW_VALUES, 0], (level_Ax2[_ROW_VALUES, 1],), np.float32
  )
  for i in range(size):
    event = event_T[event_T[i].queued]
    link, length, word = event.link, event.length, event.word
    while length > 1:
      link, length = _halve(word_L, link, length, word)
    is_link = length > 0 and word_L[np.uint64(link)] == word
    of_link = value_L[np.uint64(link)] if is_link else np.float32(0)
    of_row = value_R[np.uint64(event.row)]
    event.context, event.order = order - 1, order if is_link else event.order
    if form == _BACKOFF:
      event.value = of_link if is_link else event.value + of_row
    elif form == _INTERPOLATED:
      event.value = of_link + of_row * event.value
    else:
      event.value, event.total = event.value + of_link, event.total + of_row


@inlined
def _look_up(
  layout_Ax2: np.ndarray, event_T: np.ndarray, first: Int, stop: Int
) -> None:
  """Scores events `first` to `stop`. Those before need only their words.

  Each stage goes over all the events, so that their cache misses overlap.
  """
  form = layout_Ax2[0, 0]
  value_V = array_at(
    layout_Ax2[_LINK_VALUES, 0], (layout_Ax2[_LINK_VALUES, 1],), np.float32
  )
  of_row = array_at(layout_Ax2[_ROW_VALUES, 0], (1,), np.float32)[0]
  floor = of_row / layout_Ax2[0, 1] if form == _INTERPOLATED else 0.0
  total = of_row if form == _SNM else 1.0
  for t in range(np.uint64(first), np.uint64(stop)):
    event = event_T[t]
    event.value, event.total = floor + value_V[np.uint32(event.word)], total
    event.state, event.order, event.context = _SEED, 1, 0
  for back in range(1, len(layout_Ax2) // _PER_LEVEL):
    level_Ax2 = layout_Ax2[back * _PER_LEVEL :]
    size, matched = np.uint64(0), back
    for t in range(np.uint64(first), np.uint64(stop)):
      # Tables are closed under prefixes, so the word before must have matched.
      event_T[size].queued = t
      size += np.uint64((matched >= back) & (event_T[t].reach >= back))
      matched = event_T[t].order
    if not size or not level_Ax2[_KEYS, 1]:
      break
    _guess_rows(level_Ax2, event_T, size, back)
    size = _settle_rows(level_Ax2, event_T, size)
    if stop - first > _FEW:
      _search_together(level_Ax2, event_T, size)
    _follow_links(form, level_Ax2, event_T, size, back + 1)


@inlined
def _log10(layout_Ax2: np.ndarray, event: Any) -> float:
  is_log = layout_Ax2[0, 0] == _BACKOFF
  return event.value if is_log else np.log10(event.value / event.total)


@inlined
def _total(layout_Ax2: np.ndarray, event_T: np.ndarray, first: int, stop: int) -> float:
  log10, product = 0.0, 1.0
  for t in range(first, stop):
    event = event_T[np.uint64(t)]
    if layout_Ax2[0, 0] == _BACKOFF:
      log10 += event.value
    else:  # A logarithm costs as much as a look-up, so take few.
      product *= event.value / event.total
      if product < 1e-150:
        log10, product = log10 + np.log10(product), 1.0
  return log10 + np.log10(product)


@inlined
def _sentence(
  layout_Ax2: np.ndarray, data: Any, bos: bool, eos: bool, event_T: np.ndarray
) -> tuple[int, int]:
  """Scores a sentence as events from 1. Returns their end, and any doubt."""
  event_T[0].word = BOUNDARY
  stop, doubt = _read(layout_Ax2, data, (0, len(data)), bos, event_T, 1)
  _look_up(layout_Ax2, event_T, 1, stop - 1 + eos)
  return stop - 1 + eos, doubt


@kernel
def score(layout_Ax2: np.ndarray, data: Any, bos: bool, eos: bool) -> tuple[float, int]:
  """Returns the log10 probability of a sentence's bytes, and any doubt."""
  event_T = np.empty(len(data) // 2 + 3, _EVENT)
  stop, doubt = _sentence(layout_Ax2, data, bos, eos, event_T)
  return _total(layout_Ax2, event_T, 1, stop), doubt


@kernel
def score_each(
  layout_Ax2: np.ndarray, data: Any, start_S: np.ndarray, bos: bool, eos: bool
) -> tuple[np.ndarray, np.ndarray]:
  """`score` for sentences that each end in a space, between S + 1 offsets."""
  count, longest = len(start_S) - 1, 0
  for s in range(count):
    longest = max(longest, start_S[s + 1] - start_S[s])
  event_T = np.empty(_TILE + longest // 2 + 2, _EVENT)
  log10_S, doubt_S = np.empty(count), np.empty(count, np.int64)
  stop_S, read, done = np.empty(count, np.int64), 0, 0
  event_T[0].word = BOUNDARY
  while done < count:
    stop = first = 1
    while read < count and stop < _TILE:
      span = start_S[read], start_S[read + 1]
      stop, doubt_S[read] = _read(layout_Ax2, data, span, bos, event_T, stop)
      stop_S[read], read = stop, read + 1
    _look_up(layout_Ax2, event_T, 1, stop)
    while done < read:
      log10_S[done] = _total(layout_Ax2, event_T, first, stop_S[done] - 1 + eos)
      first, done = stop_S[done], done + 1
  return log10_S, doubt_S


@kernel
def full_scores(
  layout_Ax2: np.ndarray, data: Any, bos: bool, eos: bool
) -> tuple[list[tuple[float, int, bool]], int]:
  """Returns each word's log10 probability, n-gram length and whether it is unknown."""
  event_T = np.empty(len(data) // 2 + 3, _EVENT)
  stop, doubt = _sentence(layout_Ax2, data, bos, eos, event_T)
  scores = [
    (_log10(layout_Ax2, event), event.order, event.word == UNKNOWN)
    for event in event_T[1:stop]
  ]
  return scores, doubt


@kernel
def step(
  layout_Ax2: np.ndarray, context: Any, data: Any
) -> tuple[float, int, int, int, int]:
  """Scores one word after the int32 ids of a context.

  Returns:
    Its log10 probability, n-gram length and id, how many bytes of the extended context
    the next word can use, and any doubt.
  """
  past_N = np.frombuffer(context, np.int32)
  first = len(past_N)
  event_T = np.empty(first + 2, _EVENT)
  for t in range(first):
    event_T[t].word = past_N[t]
  event, after = event_T[first], event_T[first + 1]
  event.key, after.word = scanner.token_key(data, len(data), 0, len(data)), BOUNDARY
  event.reach, after.reach = first, first + 1
  is_known = _identify(layout_Ax2, event)
  _look_up(layout_Ax2, event_T, first, first + 2)
  kept = 0 if event.word == BOUNDARY else 4 * after.context
  doubt = 0 if is_known else _doubt(data, 0, len(data), event.word, is_known)
  return _log10(layout_Ax2, event), event.order, event.word, kept, doubt
