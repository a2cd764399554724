"""Turns a block of lines into sentences of normalised tokens.

Unicode work is slow, so it is done once for each distinct whitespace-separated string
of a block, in bulk. Compiled loops then spread the resulting pieces over the block.
"""

import dataclasses
import functools
import pathlib
import re
import unicodedata
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from snmjax import errors
from snmjax.errors import Error
from snmjax.host import hashing
from snmjax.host.arguments import I32, I64, U8, U64
from snmjax.host.native import routine
from snmjax.text import scanner
from snmjax.text.events import MAX_REACH
from snmjax.text.streams import Block

MAX_TOKEN_BYTES = 1 << 20
KINDS = ("whitespace", "words", "chars")
SPACE_MARK = "\u2581"  # Stands for the space between words, as in SentencePiece.

_UNICODE_SPACES = re.compile(
  "[\x85\xa0\u1680\u2000-\u200b\u2028\u2029\u202f\u205f\u3000]"
)
_LITHUANIAN_ACCENTED = "[\xcc\xcd\u0128]|(?:[IJ]\u0328?|\u012e)[\u0300\u0301\u0303]"
_MARK = r"</?s>|<unk>"
_SPLITTERS = {
  "words": rf"{_MARK}|\w+(?:(?:['’-]|(?<=\d)[.,](?=\d))\w+)*|[^ \n]\p{{M}}*",
  "chars": rf"{_MARK}|[^ \n]",
}
# Three pieces follow those of every block; `_sentences` counts on their order.
_SENTINELS = f"{SPACE_MARK} <s> </s>\n".encode()


class Sentences(NamedTuple):
  """L lines as T events: every line's tokens, then its </s>."""

  pieces: scanner.Scan  # The block's tokens, each spelled about once.
  piece_T: np.ndarray
  reach_T: np.ndarray  # As in `Text`.
  end_L: np.ndarray  # The number of events up to each line's end.
  blank_L: np.ndarray
  tag_L: np.ndarray | None
  blank_is_sentence: bool


@dataclasses.dataclass(frozen=True)
class Tokenizer:
  """The text settings that a model stores and applies to all that it reads.

  Attributes:
    keeps_bytes: text.normalize=false. Tokens are the bytes between ASCII spaces, which
      need not be UTF-8.
    language: Whose rules `lowercase` follows.
  """

  kind: str = "whitespace"
  lowercase: bool = False
  blank_is_sentence: bool = False
  line_tags: bool = False
  sentencepiece_B: np.ndarray | None = None  # The SentencePiece model's bytes.
  keeps_bytes: bool = False
  language: str | None = None

  @classmethod
  def from_config(cls, text: Mapping[str, Any]) -> "Tokenizer":
    kind, proto_B = text["tokenizer"], None
    if kind not in KINDS:
      expected = f"{', '.join(KINDS)} or the path of a SentencePiece model"
      errors.require(pathlib.Path(kind).is_file(), "text.tokenizer", kind, expected)
      proto_B = np.frombuffer(pathlib.Path(kind).read_bytes(), np.uint8)
      _load_sentencepiece(proto_B, kind)
      kind = "sentencepiece"
    return cls(
      kind,
      text["lowercase"],
      text["blank_lines"] == "sentence",
      text["line_tags"],
      proto_B,
      keeps_bytes=not text.get("normalize", True),
      language=text.get("language"),
    )

  @property
  def spaces(self) -> bytes:
    """The bytes that separate tokens."""
    return scanner.ASCII_SPACES if self.keeps_bytes else scanner.CONTROLS_AND_SPACE

  def __call__(self, block: Block) -> Sentences:
    tag_L = None
    if self.line_tags:
      block, tag_L = _split_tags(block)
    if self.sentencepiece_B is not None:
      block = block._replace(data=self._encode_pieces(block.decode()))
    tokens = scanner.scan(block.data, self.spaces)
    string_N, first_U = hashing.factorize(tokens.key_N)
    try:
      strings = tokens.spell(first_U).decode(errors=self._errors)
    except UnicodeDecodeError:
      block.decode()  # Raises, naming the line.
      raise
    pieces = scanner.scan(self._split(strings).encode(errors=self._errors) + _SENTINELS)
    _check_lengths(block, tokens, first_U, pieces)
    layout = _sentences(
      string_N, tokens.line_end_L, pieces.line_end_L, pieces.key_N, self.kind == "chars"
    )
    is_sentence = self.blank_is_sentence and not block.blanks_divide
    return Sentences(pieces, *layout, tag_L, is_sentence)

  def normalize(self, text: str) -> str:
    """Composes accents, turns Unicode spaces into plain ones, and maybe lowercases."""
    if self.lowercase:
      text = _lowered(text, self.language)
    if self.keeps_bytes or text.isascii():
      return text
    text = _UNICODE_SPACES.sub(" ", text.replace("\ufeff", ""))
    return unicodedata.normalize("NFC", text)

  @property
  def _errors(self) -> str:
    return "surrogateescape" if self.keeps_bytes else "strict"

  def _split(self, strings: str) -> str:
    """Rewrites each line of `strings` as its space-separated pieces."""
    strings = self.normalize(strings)
    if self.kind not in _SPLITTERS:
      return strings
    import regex  # Unlike re, its \w keeps combining vowels inside their words.

    if self.kind == "chars":
      strings = regex.sub(r"(?<![^ \n])(?!</?s>[ \n])(?=[^ \n])", SPACE_MARK, strings)
    return " ".join(regex.findall(rf"{_SPLITTERS[self.kind]}|\n", strings))

  def _encode_pieces(self, text: str) -> bytes:
    # Odd parts are sentence marks, <unk> and line ends, which SentencePiece would cut.
    parts = re.split(rf"(\n|(?<!\S)(?:{_MARK})(?!\S))", self.normalize(text))
    encoded = self._sentencepiece.encode(parts[::2], out_type=str, num_threads=1)
    parts[::2] = map(" ".join, encoded)
    return " ".join(parts).encode()

  @functools.cached_property
  def _sentencepiece(self) -> Any:
    return _load_sentencepiece(self.sentencepiece_B, "The model's tokeniser")


def _lowered(text: str, language: str | None) -> str:
  """Lowers by Unicode's SpecialCasing.txt, whose rules differ for three languages."""
  code = re.split("[-_]", language or "")[0].lower()
  if code in ("tr", "az", "tur", "aze"):
    text = text.replace("\u0130", "i").replace("I\u0307", "i")
    # An I before an accent is half of a letter, which lowers as it does when composed.
    text = re.sub("I(?![\u0300-\u036f])", "\u0131", text)
  elif code in ("lt", "lit"):  # An accented i keeps its dot.
    text = re.sub(_LITHUANIAN_ACCENTED, lambda m: _dotted(m[0]), text)
  return text.lower()


def _dotted(letter: str) -> str:
  *base, accent = unicodedata.normalize("NFD", letter)
  return "".join([*base, "\u0307", accent])


def _load_sentencepiece(proto_B: Any, name: str) -> Any:
  sentencepiece = errors.optional_import("sentencepiece", "A SentencePiece tokeniser")
  processor = sentencepiece.SentencePieceProcessor()
  try:
    processor.LoadFromSerializedProto(proto_B.tobytes())
  except RuntimeError:
    raise Error(
      f"{name} is not a SentencePiece model. Give text.tokenizer the .model file that "
      "SentencePiece's trainer wrote."
    ) from None
  return processor


def _split_tags(block: Block) -> tuple[Block, np.ndarray]:
  """Takes what stands before each line's first tab as its tag; 0 means none."""
  fields = re.findall(r"(?:([^\t\n]*)\t)?(.*\n)", block.decode())
  tags = [unicodedata.normalize("NFC", tag.strip()) for tag, _ in fields]
  tag_L = np.array([zlib.crc32(tag.encode()) for tag in tags], np.uint32)
  return block._replace(data="".join(line for _, line in fields).encode()), tag_L


def _check_lengths(
  block: Block, tokens: scanner.Scan, first_U: np.ndarray, pieces: scanner.Scan
) -> None:
  length_P = pieces.edge_Nx2[:, 1] - pieces.edge_Nx2[:, 0]
  if length_P.max() > MAX_TOKEN_BYTES:
    string = np.searchsorted(pieces.line_end_L, length_P.argmax(), side="right")
    raise Error(
      f"{block.place(tokens.edge_Nx2[first_U[string], 0])}: a token of "
      f"{length_P.max():,} bytes is past the limit of {MAX_TOKEN_BYTES:,}. Remove it, "
      "or split such text with text.tokenizer=chars."
    )


def _sentences(
  string_N: np.ndarray,
  line_end_L: np.ndarray,
  piece_end_U: np.ndarray,
  key_P: np.ndarray,
  trim_space: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
  """Lays out each line's pieces, less its own marks, and closes it with </s>."""
  start_U, lines = np.append(np.int32(0), piece_end_U), len(line_end_L)
  pieces_U = np.diff(start_U)[:-1]  # The last line holds the sentinels.
  is_cut = pieces_U.max(initial=0) > 1
  most = lines + (pieces_U.take(string_N).sum() if is_cut else len(string_N))
  piece_T, reach_T = np.empty(most, np.int32), np.empty(most, np.uint8)
  end_L, blank_L = np.empty(lines, np.int64), np.empty(lines, np.uint8)
  given = string_N, line_end_L, lines, start_U, key_P, len(key_P), trim_space
  size = _lay_out(*given, piece_T, reach_T, end_L, blank_L)
  return piece_T[:size], reach_T[:size], end_L, blank_L.view(bool)


@routine
def _lay_out(
  string_N: I32,
  line_end_L: I32,
  lines: int,
  piece_start_U: I32,
  key_P: U64,
  pieces: int,
  trim_space: int,
  piece_T: I32,
  reach_T: U8,
  end_L: I64,
  blank_L: U8,
) -> int:
  space, opening, closing = pieces - 3, pieces - 2, pieces - 1
  size = token = 0
  for line in range(lines):
    start = stop = size
    while token < line_end_L[line]:
      at = string_N[token]
      for piece in range(piece_start_U[at], piece_start_U[at + 1]):
        piece_T[stop] = piece
        stop += 1
      token += 1
    blank_L[line] = start == stop
    if start < stop and key_P[piece_T[start]] == key_P[opening]:
      start += 1
    if start < stop and key_P[piece_T[stop - 1]] == key_P[closing]:
      stop -= 1
    if trim_space and start < stop and key_P[piece_T[start]] == key_P[space]:
      start += 1
    for i in range(start, stop):
      # A stray </s> becomes <s>, which no vocabulary holds: both are read as <unk>.
      is_stray = key_P[piece_T[i]] == key_P[closing]
      piece_T[size] = opening if is_stray else piece_T[i]
      reach_T[size] = min(i - start + 1, MAX_REACH)
      size += 1
    piece_T[size], reach_T[size] = closing, min(stop - start + 1, MAX_REACH)
    size += 1
    end_L[line] = size
  return size
