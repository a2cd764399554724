"""The words that a model predicts, and their ids."""

import bisect
import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from snmjax.errors import Error
from snmjax.host import arrays, hashing
from snmjax.host.shapes import Shapes
from snmjax.text import scanner

MAX_WORDS = 1 << 27
RESERVED = b"</s>\n<unk>\n"  # Ids BOUNDARY and UNKNOWN.


@dataclasses.dataclass(frozen=True)
class Vocabulary:
  """V words: </s>, <unk>, and then the rest. <s> is never predicted, so it has no id.

  Attributes:
    spelling_B: The words in UTF-8, each followed by LF.
    slot_Sx2: A hash table from fingerprints to ids, stored so that loading is instant.
    size: V.
    eos_id: For a caller's token ids, the one that plays </s>. There is then no <unk>,
      and each id is spelled in decimal and kept, except that this one and 0 swap.
    is_listed: If not, only KenLM's hashes of the words are known. They are then the
      keys of `slot_Sx2`, and the spelling ends after <unk>.
  """

  spelling_B: np.ndarray
  slot_Sx2: np.ndarray
  size: int
  eos_id: int | None = None
  is_listed: bool = True

  def check_shapes(self, shapes: Shapes) -> None:
    shapes.fields(spelling_B=np.uint8, slot_Sx2=np.uint64)
    shapes.bind(V=self.size)
    slots, least = len(self.slot_Sx2), 2 if self.eos_id is None else 1
    is_spelled = 2 * self.size <= len(self.spelling_B) or not self.is_listed
    shapes.require(self.size >= least and is_spelled, "size")
    shapes.require(slots >= self.size and slots.bit_count() == 1, "slot_Sx2")
    shapes.require(0 <= (self.eos_id or 0) < self.size, "eos_id")

  @classmethod
  def from_spelling(cls, spelling: bytes) -> "Vocabulary":
    """Numbers the tokens of some lines in order, passing over repeats and <s>."""
    tokens = scanner.scan(RESERVED + spelling)
    allowed_N = np.flatnonzero(tokens.key_N != scanner.scan(b"<s>\n").key_N[0])
    numbering = hashing.Numbering(len(allowed_N))
    _, first_V = numbering.add(tokens.key_N[allowed_N])
    spelling_B = np.frombuffer(tokens.spell(allowed_N[first_V]), np.uint8)
    return cls(spelling_B, arrays.frozen(numbering.slot_Sx2), numbering.size)

  @classmethod
  def from_words(cls, words: Iterable[str]) -> "Vocabulary":
    return cls.from_spelling("\n".join([*words, ""]).encode())

  @classmethod
  def from_kenlm_keys(cls, key_N: np.ndarray) -> "Vocabulary":
    """Numbers hashes in order, after those of </s> and <unk>, passing over repeats."""
    reserved, numbering = scanner.scan(RESERVED), hashing.Numbering(len(key_N) + 2)
    numbering.add(np.append(scanner.kenlm_keys(reserved), key_N))
    slot_Sx2 = arrays.frozen(numbering.slot_Sx2)
    return cls(reserved.byte_B, slot_Sx2, numbering.size, is_listed=False)

  @classmethod
  def of_ids(cls, size: int, eos_id: int) -> "Vocabulary":
    words = [*map(str, range(size)), ""]
    words[eos_id], words[0] = "0", "</s>"
    tokens = scanner.scan("\n".join(words).encode())
    (numbering := hashing.Numbering(size)).add(tokens.key_N)
    return cls(tokens.byte_B, arrays.frozen(numbering.slot_Sx2), size, eos_id)

  def swapped(self, id_N: np.ndarray) -> np.ndarray:
    """Turns the ids that a user sees into the model's own, and back."""
    eos_id = self.eos_id or 0
    return np.where((id_N == 0) | (id_N == eos_id), eos_id - id_N, id_N)

  def as_shown(self, value_V: np.ndarray) -> np.ndarray:
    """Puts a value for each word in the order of the ids that a user sees."""
    return value_V[self.swapped(np.arange(self.size))] if self.eos_id else value_V

  @functools.cached_property
  def shown_words(self) -> list[str]:
    if not self.eos_id:
      return self.words
    return self.as_shown(np.array(self.words, object)).tolist()

  @functools.cached_property
  def pieces(self) -> scanner.Scan:
    return scanner.scan(self.spelling_B.tobytes())

  def __len__(self) -> int:
    return self.size

  @functools.cached_property
  def words(self) -> list[str]:
    if not self.is_listed:
      raise Error(
        "This model can score text, but cannot name a word: it comes from a KenLM "
        "binary that lists none. Build that again from its ARPA file, without -v."
      )
    words = self.spelling_B.tobytes().decode(errors="replace").split("\n")[:-1]
    if len(words) != self.size:
      raise Error("The model's list of words is damaged. Copy its file again.")
    return words

  @functools.cached_property
  def _alphabetical(self) -> tuple[list[str], np.ndarray]:
    words = self.words
    order = sorted(range(len(words)), key=words.__getitem__)
    return [words[word] for word in order], np.array(order)

  def starting_with(self, prefix: str) -> np.ndarray:
    words, word_V = self._alphabetical
    start = bisect.bisect_left(words, prefix)
    stop = bisect.bisect_right(words, prefix, start, key=lambda w: w[: len(prefix)])
    return word_V[start:stop]

  def find(self, key_N: np.ndarray) -> np.ndarray:
    """Returns the id for each token's fingerprint, or -1."""
    word_N = hashing.find(self.slot_Sx2, key_N)
    # Kernels index by id unchecked, so a damaged file must not yield a wild one.
    return np.clip(word_N, -1, self.size - 1, out=word_N)

  def find_tokens(self, tokens: scanner.Scan) -> np.ndarray:
    """Returns the id of each token, or -1."""
    return self.find(tokens.key_N if self.is_listed else scanner.kenlm_keys(tokens))

  def kenlm_keys(self) -> np.ndarray:
    """Returns KenLM's hash of each word."""
    if self.is_listed:
      return scanner.kenlm_keys(scanner.scan(self.spelling_B.tobytes()))
    key_U, word_U = self.slot_Sx2[self.slot_Sx2[:, 0] > 0].T
    return key_U[np.argsort(word_U)]

  def ids_of(self, other: "Vocabulary") -> np.ndarray:
    """Returns the id of each of another vocabulary's words, or -1."""
    if other.is_listed:
      return self.find_tokens(other.pieces)
    return self.from_kenlm_keys(self.kenlm_keys()).find(other.kenlm_keys())

  def ids(self, words: Iterable[str]) -> np.ndarray:
    """Returns the id of each word, which holds no whitespace, or -1."""
    spelling = "\n".join([*words, ""]).encode(errors="surrogateescape")
    return self.find_tokens(scanner.scan(spelling))
