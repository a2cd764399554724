"""An n-gram model in interpolated form."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from snmjax.counts import lookup
from snmjax.counts.table import LinkTable
from snmjax.features.pattern import Pattern
from snmjax.host import arrays
from snmjax.host.arguments import F64
from snmjax.host.columns import read_float, read_link
from snmjax.host.native import routine
from snmjax.host.shapes import Shapes
from snmjax.models import base, sums
from snmjax.models.backoff.model import Ngrams
from snmjax.models.explanation import Reason, spelled_row
from snmjax.query.lookups import Matched
from snmjax.query.program import Program
from snmjax.text.events import Text


@dataclasses.dataclass(frozen=True)
class Discounted:
  """One order.

  Attributes:
    table: Its contexts and n-grams.
    share_L: u(h, w), the discounted relative frequency, in float32.
    leftover_R: gamma(h), the mass left for the next shorter context, in float32.
    count_L: The counts that were discounted, or None.
    discounts: What was taken from counts of 1, 2, and 3 or more.
  """

  table: LinkTable
  share_L: np.ndarray
  leftover_R: np.ndarray
  count_L: np.ndarray | None
  discounts: list[float]

  def check_shapes(self, shapes: Shapes) -> None:
    shapes.fields(count_L=np.integer)


@dataclasses.dataclass(frozen=True)
class Interpolated(Ngrams):
  """P(w | h) = u(h, w) + gamma(h) P(w | h'), from the uniform distribution up.

  h' is h without its oldest word, and an unseen h passes P(w | h') through. Leaving the
  sum to query time keeps the orders independent, so training never joins two tables.
  The first level has a link to every word.
  """

  levels: list[Discounted]

  def lay_out(self, program: Program) -> None:
    prob_N = program.array(np.float64)
    shorter_N = program.array(np.float64, 1 / self.levels[0].table.links)
    for matched in self.find_levels(program, "leftover_R", "share_L"):
      program.add(_interpolate, matched, shorter_N, shorter_N := prob_N)
    one_N = program.array(np.float64, 1)
    program.add(sums.log_ratios, program.size_2, prob_N, one_N, program.log_N)

  def distribution(self, text: Text) -> np.ndarray:
    prob_V, weight = np.zeros(self.levels[0].table.links), 1.0
    for _, level, row in reversed(self.last_rows(text)):
      sums.add_row(prob_V, level.table, level.share_L, row, weight)
      weight *= float(level.leftover_R[row])
    prob_V += weight / len(prob_V)
    return prob_V

  def explain(self, text: Text, words: Sequence[str]) -> list[Reason]:
    reasons = [Reason("uniform", "", "", 1.0, 1 / self.levels[0].table.links)]
    matches = lookup.match_ngrams(self.ngram_tables, text, base.last_event(text))
    for order, (level, match) in enumerate(zip(self.levels, matches, strict=True), 1):
      for row in match.row_F:
        leftover, pattern = float(level.leftover_R[row]), Pattern.ngram(order)
        share = float(arrays.gather(level.share_L, match.link_F)[0])
        reasons = [
          reason._replace(weight=reason.weight * leftover) for reason in reasons
        ]
        spelled, weight = spelled_row(pattern, text, words), 1 - leftover
        reasons.append(
          Reason(
            sums.table_name(pattern), spelled, "", weight, share and share / weight
          )
        )
    return reasons


@routine
def _interpolate(level: Matched, shorter_N: F64, prob_N: F64) -> None:
  count_1, event_F, row_F, link_F = level.found
  for f in range(count_1[0]):
    share = read_link(level.of_link, link_F[f])
    prob_N[event_F[f]] = (
      share + read_float(level.of_row, row_F[f]) * shorter_N[event_F[f]]
    )
