"""Turns an ARPA file into a KenLM binary, on every core."""

import dataclasses
import os
import shutil
import struct
from collections.abc import Iterator

import numpy as np

from snmjax import progress
from snmjax.errors import Error
from snmjax.files import atomic, remote
from snmjax.formats.arpa import sections
from snmjax.formats.kenlm import tables, trie
from snmjax.formats.kenlm.listing import Leniency, Listing
from snmjax.host import memory, parallel
from snmjax.models.kenlm.layout import Plan
from snmjax.runtime.run import Run
from snmjax.text import reader
from snmjax.text.sources import Source
from snmjax.text.streams import Block

_USUAL_MOST_ORDER = 6


def planned(arpa: Source, plan: Plan) -> tuple[sections.Outline, Plan]:
  """Reads an ARPA file's header. A binary has 2-grams, if only a table of none."""
  outline = sections.Outline(reader.tracked_blocks(arpa, "Loading"), arpa.name)
  counts = tuple(count.ngrams for count in outline.counts)
  return outline, dataclasses.replace(plan, counts=counts + (0,) * (len(counts) < 2))


def write(
  run: Run, arpa: Source, path: str | os.PathLike, plan: Plan, leniency: Leniency
) -> Plan:
  """Writes the kind of file that `plan` describes, and returns it with its counts."""
  outline, plan = planned(arpa, plan)
  _check_room(plan, arpa.name, path)
  if plan.order > _USUAL_MOST_ORDER:
    progress.log.warning(
      "KenLM will load this model only if it was compiled with KENLM_MAX_ORDER=%d.",
      plan.order,
    )
  listing = Listing(outline, arpa.name, plan.is_trie, leniency)
  gathered = tables.Gatherer(run, plan, listing.unigrams)
  for order in range(2, plan.order + 1):
    is_listed = order <= len(outline.counts)
    gathered.add_order(_ready(outline, listing, gathered, order) if is_listed else ())
  outline.finish()
  if gathered.repeats:
    progress.log.warning(
      "%s repeats %s n-grams. The first of each is kept.",
      *(arpa.name, f"{gathered.repeats:,}"),
    )
  counts = [table.size if plan.is_trie else table.count for table in gathered.tables]
  counts[0] = len(listing.key_V) if plan.is_trie else plan.counts[0]
  plan = dataclasses.replace(plan, counts=tuple(counts))
  with atomic.replacing(path) as file:
    for part in _parts(run, plan, listing, gathered.tables):
      file.write(part if isinstance(part, bytes) else part.data)
  return plan


def _check_room(plan: Plan, name: str, path: str | os.PathLike) -> None:
  if remote.is_url(path):
    return
  free = shutil.disk_usage(os.path.dirname(os.path.realpath(path))).free
  if plan.words > free:
    raise Error(
      f"By the counts in the header of {name}, {path} would take "
      f"{memory.shown(plan.words)}, and its disk has {memory.shown(free)} free. Choose "
      "another disk, or a smaller kind of file such as -q 8 -a 255 trie."
    )


def _ready(
  outline: sections.Outline, listing: Listing, gathered: tables.Gatherer, order: int
) -> Iterator[tables.Ready]:
  def ready(block: Block) -> tables.Ready:
    return gathered.ready(listing.parse(block, order))

  count = 0
  for part in parallel.imap(ready, outline.section(order)):
    count += len(part.cell_Nx4)
    if count <= outline.counts[order - 1].ngrams:  # Any more are only counted.
      yield part
  outline.check_count(order, count)


def _parts(
  run: Run, plan: Plan, listing: Listing, made: list[tables.Gathered]
) -> Iterator[bytes | np.ndarray]:
  yield plan.header()
  words = len(listing.key_V)
  if plan.is_trie:
    yield from (struct.pack("<Q", words - 1), listing.key_V[1:], bytes(8))
    yield from trie.parts(run, plan, made)
  else:
    yield struct.pack("<II", 0, words)
    yield tables.word_slots(listing.key_V[1:], plan.word_slots.slots)
    yield made[0].cell_SxW[:, tables.PROB :].copy()
    yield bytes(8 * (plan.counts[0] + 1 - words))
    yield from (table.cell_SxW for table in made[1:])
  if plan.has_words:
    yield listing.spelling
