"""The vocabulary of an ARPA file, whose words are spelled in ways that ours are not."""

from typing import NamedTuple

import numpy as np

from snmjax import progress
from snmjax.errors import NotUtf8
from snmjax.formats.arpa import lines
from snmjax.host import arrays, hashing
from snmjax.text import scanner
from snmjax.text.events import UNKNOWN
from snmjax.text.streams import Block
from snmjax.text.tokenizer import Tokenizer
from snmjax.text.vocabulary import RESERVED, Vocabulary

OPENING = -2  # The id of <s>, until it is known to open its n-gram.

_MARKS = b"</s> <unk> <s>\n"


class Words(NamedTuple):
  """A vocabulary, and the slots that number the file's own spellings, <s> as V."""

  vocabulary: Vocabulary
  slot_Sx2: np.ndarray

  def find(self, key_NxK: np.ndarray) -> np.ndarray:
    """Returns each word's id: OPENING for <s>, and -1 if it is no 1-gram."""
    word_M = hashing.find(self.slot_Sx2, key_NxK.reshape(-1))
    word_M[word_M == len(self.vocabulary)] = OPENING
    return word_M.reshape(key_NxK.shape)


def from_unigrams(block: Block, keeps_bytes: bool = False) -> Words:
  """Numbers the words of the first section in their order, after the reserved ones."""
  unigrams = lines.parse(block, 1)
  key_N = unigrams.key_NxK[:, 0]
  # Some toolkits write the marks in capitals. Beside the usual ones those are words,
  # but to KenLM <UNK> is always <unk>.
  usual_3, capital_3 = scanner.scan(_MARKS).key_N, scanner.scan(_MARKS.upper()).key_N
  is_capital_3 = ~np.isin(usual_3, key_N) & np.isin(capital_3, key_N)
  mark_3 = np.where(is_capital_3, capital_3, usual_3)
  if mark_3[0] not in key_N:
    progress.log.warning("%s lacks </s>, which gets 1e-100.", block.name)
  if mark_3[1] not in key_N:
    progress.log.warning("%s lacks <unk>, so unknown words get 1e-100.", block.name)
  other_1 = np.where(is_capital_3, usual_3, capital_3)[1:2]
  if other_1[0] in key_N:
    progress.log.warning("%s has <UNK> too, which KenLM reads as <unk>.", block.name)
  plain_M = np.flatnonzero(~np.isin(key_N, [*mark_3, *other_1]))
  in_file = hashing.Numbering(len(key_N) + 4)
  in_file.add(mark_3[:2])
  plain_M = plain_M[in_file.add(key_N[plain_M])[1]]
  in_file.add(np.append(mark_3[2:], other_1))
  in_file.slot_Sx2[in_file.slot_Sx2[:, 0] == other_1[0], 1] = UNKNOWN

  byte_B = np.frombuffer(block.data, np.uint8)
  tokens = scanner.Scan(byte_B, unigrams.edge_Nx2, key_N, unigrams.line_N)
  spelling = RESERVED + tokens.spell(plain_M)
  aliases = {} if keeps_bytes else _aliases(spelling, block, unigrams.line_N[plain_M])
  key_A = np.concatenate(
    [usual_3[:2], key_N[plain_M], mark_3[:2], _keys_of(list(aliases))]
  )
  size = len(plain_M) + 2
  word_A = np.array([*range(size), 0, 1, *aliases.values()])
  in_text = hashing.Numbering(len(key_A))
  _, first_U = in_text.add(key_A)  # A word's own spelling comes before any alias.
  slot_Sx2 = in_text.slot_Sx2
  slot_Sx2[:, 1] = word_A[first_U[slot_Sx2[:, 1]]]
  spelling_B = np.frombuffer(spelling, np.uint8)
  return Words(Vocabulary(spelling_B, arrays.frozen(slot_Sx2), size), in_file.slot_Sx2)


def _keys_of(words: list[bytes]) -> np.ndarray:
  return scanner.scan(b"\n".join([*words, b""])).key_N


def _aliases(spelling: bytes, block: Block, line_M: np.ndarray) -> dict[bytes, int]:
  """Returns the ids of words by the other spelling that normalised text has for them.

  Warns of words that no text can hold, and refuses a file that is mostly not UTF-8.
  """
  normalize, words = Tokenizer().normalize, spelling.decode(errors="surrogateescape")
  aliases: dict[bytes, int] = {}
  undecoded, lost, foreign = [], [], 0
  spelled = words.split("\n")[:-1]
  known = set(spelled) if normalize(words) != words else set()
  for word, text in enumerate(spelled):
    if text.isascii() and text.isprintable():
      continue
    foreign += 1
    normal = normalize(text)
    try:
      alias = normal.encode()
    except UnicodeEncodeError:
      undecoded.append(word)
      continue
    is_token = bool(alias) and min(alias) > ord(" ")
    if not is_token or (normal != text and (normal in known or alias in aliases)):
      lost.append(word)
    elif normal != text:
      aliases[alias] = word
  if 2 * len(undecoded) > foreign:
    raise NotUtf8(
      f"{block.name}, line {block.first_line + line_M[undecoded[0] - 2]}: the word is "
      "not UTF-8. Name the file's encoding, and convert it: snmjax export --model=FILE "
      "--encoding=latin-1 --out=model.snm (in Python, pass encoding= to load). "
      "With --encoding=bytes, words stay bytes, as in KenLM."
    )
  if lost := sorted(lost + undecoded):
    progress.log.warning(
      "%s: %s of its words, the first %r, cannot occur in text once that is decoded, "
      "split at Unicode spaces and composed (NFC).",
      block.name,
      f"{len(lost):,}",
      spelled[lost[0]],
    )
  return aliases
