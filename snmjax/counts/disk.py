"""Estimates the disk that a run needs, before any counting."""

import os
import pathlib
from collections.abc import Sequence

import numpy as np

from snmjax.counts import records
from snmjax.errors import Error
from snmjax.features import fingerprints
from snmjax.features.pattern import Pattern
from snmjax.files import remote
from snmjax.host import hashing, parallel
from snmjax.runtime import folder
from snmjax.runtime.run import Run
from snmjax.text.events import Text

# About what the families store. A table's counts are on disk beside it if it spills.
_LINK_BYTES, _ROW_BYTES, _SPILL_FACTOR = 10, 18, 1.3
_CHUNK = 1 << 16
_SAMPLE = 1 << 18


def sampled_bytes(pattern: Pattern, text: Text) -> int:
  """Estimates a table's size by counting the rows and links whose keys are small."""
  step = max(1, fingerprints.projected_features(pattern, text) // _SAMPLE)
  bound = np.uint64((2**64 - 1) // step)
  # The clusterings do not exist yet. Any others of the same sizes serve an estimate.
  word_V = np.arange(int(text.word_T.max()) + 1, dtype=np.int32)
  classes = {count: word_V % count for count in pattern.class_counts}

  def sample(chunk: range) -> list[np.ndarray]:
    event_N = np.arange(chunk.start, chunk.stop)
    event_F, row_F = fingerprints.features(pattern, text, event_N, classes)
    link_F = hashing.fingerprint(
      row_F, fingerprints.targets(pattern, text, event_F, classes)
    )
    return [np.unique(key_F[key_F <= bound]) for key_F in (row_F, link_F)]

  rows, links = hashing.Numbering(), hashing.Numbering()
  for row_N, link_N in parallel.imap(sample, parallel.spans(range(len(text)), _CHUNK)):
    # Small keys share their top bits, which the hash table would not spread.
    rows.add(hashing.fingerprint(row_N))
    links.add(hashing.fingerprint(link_N))
  return step * (rows.size * _ROW_BYTES + links.size * _LINK_BYTES)


def check(
  run: Run, patterns: Sequence[Pattern], text: Text, out: str | os.PathLike | None
) -> None:
  """Refuses a run that is likely to fill the disk."""
  if (space := run.space) is None:
    return
  features = [fingerprints.projected_features(p, text) for p in patterns]
  shuffled = max(features) * records.RECORD.itemsize

  def require(model_bytes: int) -> None:
    spilled = max(0, _SPILL_FACTOR * model_bytes - space.allowance)
    needs = {
      space.folder.parent: spilled
      + shuffled * bool(shuffled > space.room or run.cluster)
    }
    if out is not None and (local := remote.local_path(out)) is not None:
      parent = pathlib.Path(os.path.realpath(local)).parent
      needs[parent] = needs.get(parent, 0) + model_bytes
    folder.check_disks(needs)

  try:
    require(sum(features) * (_LINK_BYTES + _ROW_BYTES))  # As if nothing repeated.
  except Error:
    require(sum(sampled_bytes(pattern, text) for pattern in patterns))
