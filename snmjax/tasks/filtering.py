"""Scores records, and writes those that pass in the form that they came in."""

import io
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from snmjax import progress
from snmjax.host import parallel
from snmjax.models.bundle import Bundle
from snmjax.tasks import scoring
from snmjax.tasks.scoring import Documents
from snmjax.text.records.rows import Form
from snmjax.text.records.source import Checked, Shard


def scored(
  model: Bundle, batches: Iterable[Checked], name: str
) -> Iterator[tuple[Checked, Documents]]:
  """Yields each batch with its figures. A skipped record has the probability 0."""

  def score(batch: Checked) -> tuple[Checked, Documents]:
    figure_2xR = np.tile([[-np.inf], [np.inf]], len(batch.documents))
    if good := [lines for lines in batch.documents if lines is not None]:
      figures = scoring.score_documents(model.reader, model.scorer, good, name)
      figure_2xR[:, _is_good(batch)] = figures
    return batch, Documents(*figure_2xR)

  tracked = progress.track(
    batches, "Scoring", " records", size=lambda b: len(b.documents)
  )
  return parallel.imap(score, tracked)


def _is_good(batch: Checked) -> np.ndarray:
  return np.array([lines is not None for lines in batch.documents])


class _Outbox(io.RawIOBase):
  """A file whose bytes are taken away as they are written."""

  def __init__(self) -> None:
    self._parts: list[bytes] = []
    self._size = 0

  def writable(self) -> bool:
    return True

  def write(self, data: Any) -> int:
    self._parts.append(bytes(data))
    self._size += len(self._parts[-1])
    return len(self._parts[-1])

  def tell(self) -> int:
    return self._size

  def taken(self) -> bytes:
    data, self._parts = b"".join(self._parts), []
    return data


def filtered(
  model: Bundle, shard: Shard, form: Form, max_perplexity: float
) -> Iterator[bytes]:
  """Yields a new file of the records that pass, each with its two figures."""
  batches, kept, read = shard.checked(form.rows(whole=True), form.unit), 0, 0
  outbox: Any = _Outbox()
  with form.writing(outbox, Documents._fields) as write:
    for batch, figures in scored(model, batches, shard.name):
      is_good_R = _is_good(batch)
      kept_K = np.flatnonzero(is_good_R & (figures.perplexity <= max_perplexity))
      write(
        batch.rows, kept_K, {k: v_R[kept_K] for k, v_R in figures._asdict().items()}
      )
      kept, read = kept + len(kept_K), read + int(is_good_R.sum())
      yield outbox.taken()
  yield outbox.taken()
  if max_perplexity < math.inf:
    progress.log.info("Kept %d of %d records of %s.", kept, read, shard.name)
