"""Opens whatever file `--model` names."""

import codecs
import contextlib
import os

from snmjax import config
from snmjax.errors import Error
from snmjax.formats import model_file
from snmjax.formats.arpa import sections
from snmjax.model import Model
from snmjax.scale import remote
from snmjax.text import streams
from snmjax.text.reader import Reader
from snmjax.text.tokenizer import Tokenizer

_HEAD_BYTES = 64
_WIDE_MARKS = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE


def load(path: str | os.PathLike, encoding: str | None = None) -> Model:
  """Opens a model file or an ARPA file.

  A model file opens at once, whatever its size: it is memory-mapped.

  Args:
    path: The file or URL. An ARPA file may also be compressed, a pipe or "-".
    encoding: That of an ARPA file, if it is not UTF-8 and has no byte-order mark.
  """
  if is_arpa(path, encoding):
    return _from_arpa(path, encoding)
  return from_layout(model_file.layout(path), path)


def from_layout(file: model_file.Layout, path: str | os.PathLike) -> Model:
  """Returns the model in a file that is mapped already."""
  model = model_file.contents(file, path)
  if not isinstance(model, Model):
    raise Error(f"{path} holds no model. Name a file that `snmjax train` wrote.")
  return model


def is_arpa(path: str | os.PathLike, encoding: str | None = None) -> bool:
  """Whether a file is text, and so can only be ARPA. Refuses other toolkits' own."""
  streams.check_readable(path)
  if not remote.is_file(path):  # A pipe can be read only once.
    return True
  with contextlib.suppress(OSError), remote.open_file(path) as file:
    if model_file.MAGIC.startswith(file.read(len(model_file.MAGIC))):
      return False
  head = next(streams.read_bytes(path), b"")[:_HEAD_BYTES]
  sections.refuse_foreign(head, os.fspath(path))
  if head.startswith(model_file.MAGIC):  # Compressed; `model_file` has advice.
    return False
  return b"\0" not in head or head.startswith(_WIDE_MARKS) or encoding is not None


def _from_arpa(path: str | os.PathLike, encoding: str | None) -> Model:
  from snmjax.formats.arpa import reading  # Model files open faster without it.

  try:
    vocabulary, scorer = reading.read(path, encoding)
  except Error as error:
    if os.path.isfile(path):
      raise
    raise Error(
      f"{error} Only ARPA can be piped: a model file is mapped, so save it to disk."
    ) from None
  settings = config.shared_keys("arpa", len(scorer.levels)).to_dict()
  return Model(settings, Reader(Tokenizer(), vocabulary), scorer, training={})
