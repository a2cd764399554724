"""The query engine's steps for KenLM's files.

Each order takes two. `follow` charges every event the weight of its context, and lists
those whose n-gram may be stored; `probe` or `descend` then looks for these. A context's
weight travels as its bits, which are also what a state keeps for it.

Nothing that is read from the file is trusted as an index, or as the bound of a loop.
"""

from typing import NamedTuple

import numpy as np

from snmjax.counts.search import Hits
from snmjax.formats.kenlm import layout
from snmjax.formats.kenlm.mapped import Children, Coded, Fields, Marks
from snmjax.host.arguments import F32, F64, I32, I64, U8
from snmjax.host.columns import read, request
from snmjax.host.native import Int, as_float, inlined, load_eight, prefetch, routine
from snmjax.text.events import BOUNDARY, UNKNOWN

_SIGN = int(layout.SIGN)
_LN_10 = float(np.log(10))


class Trail(NamedTuple):
  """How far each of a tile's events has come.

  Attributes:
    size_2: As in `Tile`.
    id_N: KenLM's ids of the words, as contexts.
    node_N: The key or the entry of the longest n-gram found.
    is_open_N: Whether that is of the latest order, and may be a longer one's suffix.
    weight_N: If it is of the latest order, its weight; or else -1.
    log10_N: The score so far, which is summed in 32 bits as KenLM's is.
    doubt_N: The length of a context past which KenLM might not have looked, or 0.
    sure_N: The score up to that context.
  """

  size_2: I64
  id_N: I32
  node_N: I64
  is_open_N: U8
  weight_N: I64
  log10_N: F32
  doubt_N: U8
  sure_N: F32


class Searches(NamedTuple):
  """Where each search of a trie has yet to look, and the words just outside that."""

  start_F: I64
  stop_F: I64
  below_F: I64
  above_F: I64
  guess_F: I64
  active_F: I64


@inlined
def bits_of(values: Coded, entry: Int) -> Int:
  own = read(values.own, entry)
  return read(values.centers, own) if values.centers.mask else own


@inlined
def _arrive(trail: Trail, fields: Fields, event: Int, entry: Int) -> Int:
  """Takes an entry's values. Returns its probability's bits, as they are stored."""
  bits = bits_of(fields.probs, entry)
  trail.log10_N[event] = as_float(np.int32(bits | _SIGN))
  trail.weight_N[event] = bits_of(fields.backoffs, entry)
  return bits


@routine
def begin(
  trail: Trail, fields: Fields, word_N: I32, marks: Marks, size: int, is_trie: int
) -> None:
  """Scores the 1-grams. Ids `size` and `size + 1` are <s> and </s> as mere words."""
  for i in range(-trail.size_2[1], trail.size_2[0]):
    word = np.int64(word_N[i])
    own: Int = word - UNKNOWN
    own += own >= marks.lower
    own += own >= marks.higher
    if word == BOUNDARY or word >= size:
      own = marks.closing if word > size else marks.opening
    trail.id_N[i] = own
    request(fields.probs.own, own)
  for i in range(trail.size_2[0]):
    own = marks.closing if word_N[i] == BOUNDARY else np.int64(trail.id_N[i])
    bits = read(fields.probs.own, own)
    trail.log10_N[i] = as_float(np.int32(bits if is_trie else bits | _SIGN))
    trail.node_N[i], trail.is_open_N[i] = own, (is_trie > 0) | (bits < _SIGN)
    trail.weight_N[i] = read(fields.backoffs.own, np.int64(trail.id_N[i]))


@routine
def follow(
  trail: Trail, reach_N: U8, depth: int, may_doubt: int, state_1: I64, found: Hits
) -> None:
  """With `may_doubt`, it looks past unflagged contexts, until `retract`."""
  weight, size = state_1[0], 0
  for i in range(trail.size_2[0]):
    weight |= -np.int64(reach_N[i] < depth)
    trail.log10_N[i] += as_float(np.int32(weight if weight >= 0 else _SIGN))
    found.event_F[size], found.link_F[size] = i, -1
    is_flagged = (weight >= 0) & (weight != _SIGN)
    is_tried = (weight >= 0) & (trail.is_open_N[i] > 0)
    trail.doubt_N[i] *= (depth > 1) & ~is_flagged
    if may_doubt and is_tried & ~is_flagged and not trail.doubt_N[i]:
      trail.doubt_N[i], trail.sure_N[i] = depth, trail.log10_N[i]
    size += is_tried & (is_flagged | (trail.doubt_N[i] > 0))
    weight = trail.weight_N[i]
    trail.weight_N[i], trail.is_open_N[i] = -1, 0
  state_1[0], found.count_1[0] = weight, size


@routine
def probe(
  trail: Trail,
  fields: Fields,
  byte_B: U8,
  table: layout.HashedOrder,
  depth: int,
  found: Hits,
) -> None:
  for f in range(found.count_1[0]):
    event = found.event_F[f]
    key = layout.prepend(trail.node_N[event], trail.id_N[event - depth])
    trail.node_N[event] = np.int64(key)
    slot: Int = np.int64(key % np.uint64(table.slots))
    found.row_F[f] = slot
    prefetch(byte_B, table.start + slot * table.width)
    prefetch(byte_B, table.start + slot * table.width + 48)
  for f in range(found.count_1[0]):
    event, slot = found.event_F[f], found.row_F[f]
    for _ in range(table.slots):
      held = np.int64(load_eight(byte_B, table.start + slot * table.width))
      if held == 0:
        break
      if held == trail.node_N[event]:
        found.link_F[f] = slot
        trail.is_open_N[event] = _arrive(trail, fields, event, slot) < _SIGN
        break
      slot = slot + 1 if slot + 1 < table.slots else 0


@inlined
def high_bits(children: Children, entry: Int) -> Int:
  high, length = 0, children.high_count
  while length > 1:
    high += (length >> 1) * (read(children.highs, high + (length >> 1)) <= entry)
    length -= length >> 1
  return high


@inlined
def _find_children(
  trail: Trail, children: Children, found: Hits, searches: Searches
) -> None:
  """The searches for the high bits go in lockstep, so that their waits overlap."""
  count, length, high_F = found.count_1[0], children.high_count, searches.guess_F
  for f in range(count):
    high_F[f], found.row_F[f] = 0, trail.node_N[found.event_F[f]]
  while length > 1:
    half = length >> 1
    for f in range(count):
      high_F[f] += half * (read(children.highs, high_F[f] + half) <= found.row_F[f])
    length -= half
  for f in range(count):
    entry, high = found.row_F[f], high_F[f]
    searches.start_F[f] = high << children.low_bits | read(children.lows, entry)
    if high + 1 < children.high_count and read(children.highs, high + 1) <= entry + 1:
      high += 1
      if high + 1 < children.high_count and read(children.highs, high + 1) <= entry + 1:
        high = high_bits(children, entry + 1)
    searches.stop_F[f] = high << children.low_bits | read(children.lows, entry + 1)


@inlined
def _guess(fields: Fields, searches: Searches, f: Int, word: Int) -> bool:
  """Interpolates, as ids are spread evenly. Returns whether any entry is left."""
  start, below = searches.start_F[f], searches.below_F[f]
  left = searches.stop_F[f] - start
  share = (word - below - 0.5) / (searches.above_F[f] - below - 1)
  searches.guess_F[f] = guess = start + max(min(np.int64(share * left), left - 1), 0)
  request(fields.words, guess)
  return left > 0


@routine
def descend(
  trail: Trail,
  fields: Fields,
  parents: Children,
  words: int,
  depth: int,
  found: Hits,
  searches: Searches,
) -> None:
  _find_children(trail, parents, found, searches)
  active = 0
  for f in range(found.count_1[0]):
    searches.stop_F[f] = min(searches.stop_F[f], searches.start_F[f] + words)
    searches.below_F[f], searches.above_F[f], searches.active_F[active] = -1, words, f
    word = min(np.int64(trail.id_N[found.event_F[f] - depth]), words - 1)
    found.row_F[f] = word
    active += _guess(fields, searches, f, word)
  while active:
    remaining, active = active, 0
    for j in range(remaining):
      f = searches.active_F[j]
      guess, word = searches.guess_F[f], found.row_F[f]
      held = read(fields.words, guess)
      is_early, is_late = held < word, held > word
      searches.start_F[f] = guess + 1 if is_early else searches.start_F[f]
      searches.below_F[f] = held if is_early else searches.below_F[f]
      searches.stop_F[f] = searches.stop_F[f] if is_early else guess
      searches.above_F[f] = held if is_late else searches.above_F[f]
      found.link_F[f] = guess | -np.int64(held != word)
      searches.active_F[active] = f
      active += _guess(fields, searches, f, word) & (held != word)
  for f in range(found.count_1[0]):
    searches.active_F[active] = f
    active += found.link_F[f] >= 0
  for j in range(active):
    f = searches.active_F[j]
    event, entry = found.event_F[f], found.link_F[f]
    _arrive(trail, fields, event, entry)
    trail.node_N[event], trail.is_open_N[event] = entry, 1
    request(fields.children.lows, entry + 1)


@routine
def retract(trail: Trail, depth: int, found: Hits) -> None:
  """Undoes the look-ups past a context, unless a longer one proved to be flagged."""
  for f in range(found.count_1[0]):
    event = found.event_F[f]
    if 0 < trail.doubt_N[event] <= depth:
      found.link_F[f], trail.log10_N[event] = -1, trail.sure_N[event]


@routine
def finish(trail: Trail, link_C: I64, orders: int, log_N: F64) -> None:
  """As in KenLM, a state ends at the longest n-gram that is flagged as a context."""
  while orders and (link_C[orders - 1] < 0 or link_C[orders - 1] == _SIGN):
    orders -= 1
    link_C[orders] = -1
  for i in range(trail.size_2[0]):
    log_N[i] = _LN_10 * trail.log10_N[i]
