"""Reads a very long line in parts, so that its tokens are never all in memory."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sized

import numpy as np

from snmjax.errors import Error
from snmjax.text import sources, streams
from snmjax.text.sources import Source
from snmjax.text.streams import Block
from snmjax.text.tokenizer import Tokenizer

_CONTEXT_BYTES = 256
_TRIES = 64


def blocks(source: Source, tokenizer: Tokenizer) -> Iterable[Block]:
  """Yields a source's blocks, with long lines cut where that changes no token."""
  if isinstance(source, sources.Several):
    return sources.in_turn(blocks(member, tokenizer) for member in source.members)
  is_file = isinstance(source, sources.File)
  given = source.blocks(in_parts=True) if is_file else source.blocks()  # type: ignore[call-arg]
  parts = _cut_anew(itertools.chain.from_iterable(map(_bounded, given)), tokenizer)
  return list(parts) if isinstance(given, Sized) else parts


def _bounded(block: Block) -> Iterable[Block]:
  """Cuts a block that came whole, as a string or a record does."""
  data, step = block.data, streams.BLOCK_BYTES
  if not isinstance(block, Block) or len(data) <= 2 * (streams.PART_BYTES + step):
    return [block]
  if block.resumes or block.is_cut or block.skipped:
    return [block]
  chunks = (data[at : at + step] for at in range(0, len(data), step))
  return (
    part._replace(
      first_line=block.first_line + part.first_line - 1,
      blanks_divide=block.blanks_divide,
      opens_document=block.opens_document and number == 0,
    )
    for number, part in enumerate(streams.as_blocks(chunks, block.name, True))
  )


def _cut_anew(parts: Iterable[Block], tokenizer: Tokenizer) -> Iterator[Block]:
  held: list[bytes] = []
  resumes = False
  for part in parts:
    if not isinstance(part, Block) or not (part.is_cut or part.resumes):
      yield part
      continue
    if not part.is_cut:
      yield part._replace(data=b"".join([*held, part.data]), resumes=resumes)
      held, resumes = [], False
      continue
    data = part.data[:-1]
    if cut := _safe_cut(data, tokenizer):
      yield part._replace(data=b"".join([*held, data[:cut], b"\n"]), resumes=resumes)
      held, resumes = [], True
    elif len(held) < 2:  # Refuses an oversized token now, before all of it is read.
      whole = data.decode(errors="ignore").encode()
      tokenizer(part._replace(data=whole + b"\n"))
    held.append(data[cut:])
    streams.check_line_size(sum(map(len, held)), part.name, part.first_line)


def _safe_cut(data: bytes, tokenizer: Tokenizer) -> int:
  """Returns a place near the end at which both sides keep their tokens, or 0."""
  last = len(data) - _CONTEXT_BYTES // 4
  near = range(last, max(last - _TRIES, 0), -1)
  spaces = (
    data.rfind(space, 0, max(stop, 0)) for stop in near[::16] for space in b" \t"
  )
  for cut in itertools.chain(spaces, near):
    if cut > 0 and _boundary(data, cut) == cut:
      # The data may begin, and end, inside a character.
      left = data[_boundary(data, max(cut - _CONTEXT_BYTES, 3)) : cut]
      right = data[cut : _boundary(data, min(cut + _CONTEXT_BYTES, len(data) - 1))]
      with contextlib.suppress(Error):  # The part will report a bad byte in its place.
        apart = _keys(tokenizer, left, True), _keys(tokenizer, right, False)
        if np.array_equal(np.concatenate(apart), _keys(tokenizer, left + right, False)):
          return cut
  return 0


def _boundary(data: bytes, at: int) -> int:
  """Returns the start of the UTF-8 character that holds a byte."""
  least = max(at - 3, 0)
  while at > least and data[at] & 0xC0 == 0x80:
    at -= 1
  return at


def _keys(tokenizer: Tokenizer, data: bytes, is_cut: bool) -> np.ndarray:
  sentences = tokenizer(Block(data + b"\n", "", 1, resumes=True, is_cut=is_cut))
  return sentences.pieces.key_N[sentences.piece_T]
