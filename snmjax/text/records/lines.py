"""What the forms of records that are text have in common."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO

import numpy as np

from snmjax.text import cleaning, streams
from snmjax.text.records.rows import Rows, Write

VISIBLE = re.compile(r"[^\s\x00-\x1f\u200b\ufeff]")


def decoded(line: bytes, encoding: str | None) -> tuple[str, str]:
  """Returns a line, mended if need be, and what was wrong with it."""
  try:
    text = line.decode()
  except UnicodeDecodeError as error:
    problem = f"byte 0x{line[error.start]:02x} is not UTF-8."
    problem = f"it cannot be decoded as {encoding}." if encoding else problem
    return cleaning.mended(line).decode(), f"{problem} {streams.NAME_THE_ENCODING}"
  if "\0" in text:
    problem = "found a NUL byte. If the file is UTF-16, pass --encoding=utf-16-le."
    return text.replace("\0", " "), problem
  return text, ""


class TextForm:
  """Writes each kept record as UTF-8, with figures of six decimals."""

  unit, is_text = "line", True

  def opening(self, added: Sequence[str]) -> str:
    return ""

  def rewritten(self, stored: object, values: Mapping[str, str]) -> str:
    raise NotImplementedError

  @contextlib.contextmanager
  def writing(self, file: BinaryIO, added: Sequence[str]) -> Iterator[Write]:
    def write(
      rows: Rows, kept_K: np.ndarray, columns: Mapping[str, np.ndarray]
    ) -> None:
      # JSON has no infinity.
      figure_KxC = np.nan_to_num(np.stack([columns[key] for key in added], axis=1))
      lines = (
        self.rewritten(
          rows.stored[at], dict(zip(added, map("{:.6f}".format, figures), strict=True))
        )
        for at, figures in zip(kept_K.tolist(), figure_KxC.tolist(), strict=True)
      )
      file.write("".join(lines).encode())

    file.write(self.opening(added).encode())
    yield write
