"""Reads an ARPA file in KenLM's ids, with every n-gram just as it is listed."""

import dataclasses

import numpy as np

from snmjax import progress
from snmjax.errors import Error
from snmjax.formats.arpa import lines, sections
from snmjax.formats.kenlm.tables import Parsed
from snmjax.host import hashing
from snmjax.text import scanner
from snmjax.text.streams import Block

_ROUNDING = 0.01


@dataclasses.dataclass(frozen=True)
class Leniency:
  """What may be wrong with an ARPA file.

  Attributes:
    log_prob_unknown: That of <unk>, if the file lacks it.
    without_marks: Whether it may lack <s> or </s>.
    above_one: Whether any probability above 1 is read as 1, or only a rounding error.
  """

  log_prob_unknown: float = lines.LOG_ZERO
  without_marks: bool = False
  above_one: bool = False


class Listing:
  """A file whose 1-grams have been read. Its V words are numbered from <unk>.

  Attributes:
    spelling: The words, each closed by NUL.
    key_V: KenLM's hash of each.
    unigrams: Their values.
  """

  def __init__(
    self, outline: sections.Outline, name: str, by_hash: bool, leniency: Leniency
  ) -> None:
    self._leniency = leniency
    blocks = list(outline.section(1)) or [Block(b"", name, 1)]
    block = blocks[0]._replace(data=b"".join(block.data for block in blocks))
    found = lines.parse(block, 1)
    outline.check_count(1, len(found.line_N))
    byte_B, key_N = np.frombuffer(block.data, np.uint8), found.key_NxK[:, 0]
    tokens = scanner.Scan(byte_B, found.edge_Nx2, key_N, found.line_N)
    for mark in ("<s>", "</s>"):
      if not leniency.without_marks and _keys(mark)[0] not in key_N:
        raise Error(
          f"{name} has no 1-gram {mark}. Add it, or go without by `build_binary -s`."
        )

    unknown_2 = _keys("<unk> <UNK>")
    plain_M = np.flatnonzero(~np.isin(key_N, unknown_2))
    plain_M = plain_M[hashing.factorize(key_N[plain_M])[1]]
    hash_N = scanner.kenlm_keys(tokens)
    if by_hash:
      plain_M = plain_M[np.argsort(hash_N[plain_M])]
    self.key_V = np.append(np.uint64(0), hash_N[plain_M])
    spelling = tokens.spell(plain_M)
    if b"\0" in spelling:
      raise Error(f"A word of {name} holds a NUL byte, which KenLM cannot. Remove it.")
    self.spelling = (b"<unk>\n" + spelling).replace(b"\n", b"\0")
    self._numbering = hashing.Numbering(len(key_N) + 2)
    self._numbering.add(np.append(unknown_2, key_N[plain_M]))

    listed = self._ngrams(block, found)
    log_prob_V = np.full(len(self.key_V), leniency.log_prob_unknown, np.float32)
    log_backoff_V = np.zeros_like(log_prob_V)
    word_U, first_U = np.unique(listed.word_NxK[:, 0], return_index=True)
    if 0 in word_U:  # KenLM keeps the first listing of any word but <unk>.
      first_U[0] = np.flatnonzero(listed.word_NxK == 0)[-1]
    log_prob_V[word_U] = listed.log_prob_N[first_U]
    if len(outline.counts) > 1:
      log_backoff_V[word_U] = listed.log_backoff_N[first_U]
    if 0 not in word_U:
      progress.log.warning(
        "%s lacks <unk>, which gets a log10 probability of %g.", name, log_prob_V[0]
      )
    word_Vx1 = np.arange(len(self.key_V), dtype=np.int32)[:, None]
    self.unigrams = Parsed(word_Vx1, log_prob_V, log_backoff_V)

  def parse(self, block: Block, order: int) -> Parsed:
    return self._ngrams(block, lines.parse(block, order))

  def _ngrams(self, block: Block, found: lines.ParsedLines) -> Parsed:
    number_M = hashing.find(self._numbering.slot_Sx2, found.key_NxK.reshape(-1))
    word_NxK = number_M.reshape(found.key_NxK.shape)
    if word_NxK.min(initial=0) < 0:
      line = found.line_N[word_NxK.min(axis=1).argmin()]
      raise lines.complaint(block, line, "has a word that is not among the 1-grams")
    if found.log_prob_N.max(initial=0) > _ROUNDING and not self._leniency.above_one:
      problem = "has a probability above 1, which `build_binary -i` would read as 1"
      raise lines.complaint(block, found.line_N[found.log_prob_N.argmax()], problem)
    word_NxK -= word_NxK > 0  # Both spellings of <unk> become 0.
    return Parsed(word_NxK, np.minimum(found.log_prob_N, 0), found.log_backoff_N)


def _keys(words: str) -> np.ndarray:
  return scanner.scan(f"{words}\n".encode()).key_N
