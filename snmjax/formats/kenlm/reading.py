"""Opens a KenLM binary at once, whatever its size: only its words are read."""

import mmap
import os

import numpy as np

from snmjax.files import remote
from snmjax.formats.kenlm.model import Binary
from snmjax.models.bundle import Bundle
from snmjax.text.reader import Reader
from snmjax.text.tokenizer import Tokenizer


def read(path: str | os.PathLike) -> Bundle:
  with remote.local_file(path) as local, open(local, "rb") as file:
    data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
  return from_bytes(np.frombuffer(data, np.uint8), remote.shown(path))


def from_bytes(byte_B: np.ndarray, name: str) -> Bundle:
  scorer = Binary(byte_B, name)
  scorer.file.check()
  order = scorer.file.plan.order
  settings = {"family": "kenlm", "order": order, "text": {"normalize": False}}
  reader = Reader(Tokenizer(keeps_bytes=True), scorer.file.vocabulary())
  return Bundle(settings, reader, scorer, training={})
