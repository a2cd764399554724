"""A KenLM binary as a scorer."""

import dataclasses
import functools
from typing import Any

import numpy as np

from snmjax.formats.kenlm import steps
from snmjax.formats.kenlm.mapped import Mapped
from snmjax.host import parallel
from snmjax.host.shapes import Shapes
from snmjax.models import base, sums
from snmjax.query.lookups import empty_hits
from snmjax.query.program import Program
from snmjax.text.events import BOUNDARY, Text

_WORDS_AT_ONCE = 1 << 14


@dataclasses.dataclass(frozen=True)
class Binary(base.Scorer):
  """The back-off model in a file's bytes, which a mixture saves as they are."""

  byte_B: np.ndarray
  name: str

  def check_shapes(self, shapes: Shapes) -> None:
    shapes.fields(byte_B=np.uint8)
    shapes.bind(V=self.size)

  @functools.cached_property
  def file(self) -> Mapped:
    return Mapped(self.byte_B, self.name)

  @functools.cached_property
  def size(self) -> int:
    """The number of our ids. The next two score <s> and </s> as mere words."""
    return self.file.size + 1 - sum(map(bool, self.file.marks[:2]))

  @property
  def context_words(self) -> int:
    return self.file.plan.order - 1

  @property
  def batch_events(self) -> int:
    return sums.NGRAM_BATCH_EVENTS

  @property
  def is_compiled(self) -> bool:
    return True

  def lay_out(self, program: Program) -> None:
    file, plan = self.file, self.file.plan
    program.sums_in_32_bits = True
    kinds = np.int32, np.int64, np.uint8, np.int64, np.float32, np.uint8, np.float32
    trail = steps.Trail(program.size_2, *map(program.array, kinds))
    searches = steps.Searches(*(program.array(np.int64) for _ in range(6)))
    given = program.word_N, file.marks, self.size, plan.is_trie
    program.add(steps.begin, trail, file.fields(1), *given)
    program.ngrams += [empty_hits() for _ in range(plan.order)]
    # KenLM's tries may fail to flag a context that its build_binary had to add. It
    # looks past one only if a longer context is flagged, which is known here later.
    doubted = range(2, plan.order - 1) if plan.is_trie else ()
    for depth, found in enumerate(program.ngrams[1:], 1):
      state_1, fields = program.link_C[depth - 1 :], file.fields(depth + 1)
      may_doubt = depth in doubted
      program.add(
        steps.follow, trail, program.reach_N, depth, may_doubt, state_1, found
      )
      if plan.is_trie:
        parents = file.fields(depth).children
        program.add(
          steps.descend, trail, fields, parents, file.size, depth, found, searches
        )
      else:
        table = plan.hashed[depth - 1]
        program.add(steps.probe, trail, fields, file.byte_B, table, depth, found)
    for depth in range(2, plan.order) if doubted else ():
      program.add(steps.retract, trail, depth, program.ngrams[depth])
    program.add(steps.finish, trail, program.link_C, plan.order - 1, program.log_N)

  def score_batch(
    self, text: Text, span: range, order_N: np.ndarray | None = None
  ) -> np.ndarray:
    """Also fills `order_N` with `matched_orders`, at no further cost."""
    with self.program() as program:
      log_N = program.log_probs(text, span, order_N)
    if not log_N.max() < np.inf:
      raise self.file.damage("some of its values are not numbers")
    return log_N

  def matched_orders(self, text: Text, span: range) -> np.ndarray:
    self.score_batch(text, span, order_N := np.empty(len(span), np.int64))
    return order_N

  def distribution(self, text: Text) -> np.ndarray:
    """No entry lists the words that follow it, so each is tried after the context."""
    seen = min(int(text.reach_T[-1]), self.context_words)
    word_K = np.append(np.int32(BOUNDARY), text.word_T[-1 - seen :])[-1 - seen :]

    def scored(words: range) -> np.ndarray:
      word_MxK = np.tile(word_K, (len(words), 1))
      word_MxK[:, -1] = np.arange(words.start, words.stop)
      reach_T = np.tile(np.arange(seen + 1, dtype=np.uint8), len(words))
      tried = Text(word_MxK.ravel(), reach_T, np.zeros(1, np.int64))
      return self.log_probs(tried)[seen :: seen + 1]

    parts = parallel.run(scored, parallel.spans(range(self.size), _WORDS_AT_ONCE))
    return np.exp(np.concatenate(parts))

  def describe(self) -> dict[str, Any]:
    counts = self.file.plan.counts
    return {
      "kind": self.file.plan.describe(),
      "parameters": 2 * sum(counts) - counts[-1],
      "tables": [{"name": f"{n}-grams", "links": c} for n, c in enumerate(counts, 1)],
    }
