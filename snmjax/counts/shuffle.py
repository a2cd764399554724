"""Brings each link's occurrences together: in memory, through files, or on a cluster.

All three scatter every chunk by partition, then merge runs of partitions in key order.
They give the same table.
"""

import contextlib
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from snmjax.counts import records
from snmjax.files import remote
from snmjax.host import arrays, parallel
from snmjax.runtime.run import Run

UNUSED = np.zeros(0, np.uint32)

_PARTITION_RECORDS = 1 << 14
_MOST_PARTITION_BITS = 13
_TASK_RECORDS = 1 << 17
_MOST_FILE_TASK_RECORDS = 1 << 21  # Larger than in memory, for fewer and longer reads.
_MERGE_BYTES = 100  # What a record costs at most while it is merged and passed on.


class Occurrences(NamedTuple):
  """N sightings of links. The optional columns are uint32, and blocks ascend."""

  key_N: np.ndarray
  word_N: np.ndarray
  witness_N: np.ndarray = UNUSED
  block_N: np.ndarray = UNUSED


class Part(NamedTuple):
  """Consecutive rows of a table. Columns that were not asked for are empty."""

  key_R: np.ndarray
  start_R: np.ndarray  # From the part's first link, with no final boundary.
  word_L: np.ndarray
  count_L: np.ndarray
  distinct_L: np.ndarray
  blocks_L: np.ndarray


class Job(NamedTuple):
  """Counting the occurrences of some chunks, `most` at most in all."""

  occurrences: Callable[[range], Occurrences]
  chunks: Sequence[range]
  most: int
  count_witnesses: bool = False
  count_blocks: bool = False

  @property
  def bits(self) -> int:
    return min((self.most // _PARTITION_RECORDS).bit_length(), _MOST_PARTITION_BITS)


class _Merger(NamedTuple):
  bits: int
  word_bits: int
  count_witnesses: bool
  count_blocks: bool

  def __call__(self, record_M: np.ndarray, boundary_CxP: np.ndarray) -> Part:
    key_R, start_R, word_L, *columns = records.merge(
      record_M, boundary_CxP.copy(), *self
    )
    return Part(key_R, arrays.narrow(start_R), word_L, *map(arrays.narrow, columns))


def parts(run: Run, job: Job) -> Iterator[Part]:
  """Yields a table's rows in order."""
  fits = job.most * records.RECORD.itemsize <= run.room
  return _in_memory(run, job) if fits and not run.cluster else _through_files(run, job)


def _tasks(boundary_CxP: np.ndarray, size: int) -> Iterator[np.ndarray]:
  """Cuts the partitions into runs of at most `size` records, or of one partition."""
  before_P, start = (boundary_CxP.sum(axis=0) - boundary_CxP[:, 0].sum()), 0
  while start < len(before_P) - 1:
    stop = int(np.searchsorted(before_P, before_P[start] + size, side="right")) - 1
    stop = max(stop, start + 1)
    yield boundary_CxP[:, start : stop + 1]
    start = stop


def _in_memory(run: Run, job: Job) -> Iterator[Part]:
  boundary_CxP = np.zeros((len(job.chunks), (1 << job.bits) + 1), np.int64)
  lock, used = threading.Lock(), 0

  def scatter(chunk: int) -> int:
    nonlocal used
    found = job.occurrences(job.chunks[chunk])
    with lock:
      start, used = used, used + len(found.key_N)
    own_N = record_M[start : start + len(found.key_N)]
    boundary_CxP[chunk] = start + records.scatter(*found, job.bits, own_N)
    return int(found.word_N.max(initial=0))

  with run.scratch(job.most, records.RECORD) as record_M:
    top_word = max(parallel.run(scatter, range(len(job.chunks))), default=0)
    merge = _Merger(
      job.bits, top_word.bit_length(), job.count_witnesses, job.count_blocks
    )
    tasks = list(_tasks(boundary_CxP, _TASK_RECORDS))
    yield from parallel.imap(lambda task: merge(record_M, task), tasks)


@contextlib.contextmanager
def _spill_folder(run: Run) -> Iterator[str]:
  assert run.space
  shared, folder = run.cluster, run.space.folder
  path = f"{shared.shared if shared else folder.path}/records-{os.urandom(8).hex()}"
  with folder.writing():
    if remote.is_url(path):
      remote.make_folder(path)
    else:
      os.mkdir(path)
    try:
      yield path
    finally:
      if remote.is_url(path):
        remote.remove(path, recursive=True)
      else:
        shutil.rmtree(path, ignore_errors=True)


def _read(folder: str, chunk: int, start: int, record_N: np.ndarray) -> np.ndarray:
  if len(record_N):
    with remote.open_file(f"{folder}/{chunk}") as file:
      file.seek(int(start) * record_N.itemsize)
      if file.readinto(record_N.view(np.uint8).data) != record_N.nbytes:  # type: ignore[attr-defined]
        raise OSError(0, f"{folder}/{chunk} is cut short")
  return record_N


def _through_files(run: Run, job: Job) -> Iterator[Part]:
  """Writes each chunk's records to a file; each merge reads its slice of every file."""
  assert run.space
  run.space.spare.clear()
  room = run.room // (_MERGE_BYTES * parallel.thread_count())
  size = int(np.clip(room, _PARTITION_RECORDS, _MOST_FILE_TASK_RECORDS))
  occurrences, bits = job.occurrences, job.bits

  def scatter(numbered: tuple[int, range]) -> tuple[np.ndarray, int]:
    found = occurrences(numbered[1])
    record_N = np.empty(len(found.key_N), records.RECORD)
    boundary_P = records.scatter(*found, bits, record_N)
    with remote.open_file(f"{folder}/{numbered[0]}", "wb") as file:
      file.write(record_N.view(np.uint8).data)
    return boundary_P.astype(np.uint32), int(found.word_N.max(initial=0))

  def gather(boundary_CxP: np.ndarray) -> Part:
    start_C = arrays.offsets(boundary_CxP[:, -1] - boundary_CxP[:, 0])
    if start_C[-1] > 2 * size:
      return _merge_crowded(folder, boundary_CxP, merge, int(start_C[-1]) // size)
    record_M = np.empty(start_C[-1], records.RECORD)
    for chunk, first in enumerate(boundary_CxP[:, 0]):
      _read(folder, chunk, first, record_M[start_C[chunk] : start_C[chunk + 1]])
    return merge(record_M, boundary_CxP + (start_C[:-1] - boundary_CxP[:, 0])[:, None])

  with _spill_folder(run) as folder:
    boundary_CxP, top_word = np.zeros((len(job.chunks), (1 << bits) + 1), np.uint32), 0
    for chunk, (boundary_P, word) in enumerate(
      run.imap(scatter, enumerate(job.chunks))
    ):
      boundary_CxP[chunk], top_word = boundary_P, max(top_word, word)
    merge = _Merger(bits, top_word.bit_length(), job.count_witnesses, job.count_blocks)
    tasks = (task.astype(np.int64) for task in _tasks(boundary_CxP, size))
    yield from run.imap(gather, tasks)


def _merge_crowded(
  folder: str, boundary_Cx2: np.ndarray, merge: _Merger, passes: int
) -> Part:
  """Merges a partition that a frequent row makes too large, a few words at a time."""
  found = []
  for residue in range(passes):
    kept = []
    for chunk, (start, stop) in enumerate(boundary_Cx2):
      record_N = _read(folder, chunk, start, np.empty(stop - start, records.RECORD))
      kept.append(record_N[record_N["word"] % passes == residue])
    record_M = np.concatenate(kept)
    del kept
    key_R, start_R, *columns = merge(record_M, np.array([[0, len(record_M)]]))
    length_R = np.diff(np.append(start_R, len(columns[0])).astype(int))
    found.append((np.repeat(key_R, length_R), *(column.copy() for column in columns)))
  key_L, word_L, *columns = map(np.concatenate, zip(*found, strict=True))
  order_L = np.lexsort((word_L, key_L))
  key_R, start_R = np.unique(key_L[order_L], return_index=True)
  ordered = (column[order_L] if len(column) else column for column in columns)
  return Part(key_R, start_R, word_L[order_L], *ordered)
