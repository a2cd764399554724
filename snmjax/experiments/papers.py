"""Published settings that several experiments share."""

from snmjax.experiments.data import BILLION_WORD

# Pelemans et al., Section 5. Every SNM of that paper is trained this way.
LEAVE_ONE_OUT = {
  "model.meta.set": "lexicalized",
  "model.meta.table_size": 200_000_000,
  "model.fit.loss": "poisson",
  "model.fit.leave_one_out": True,
  "model.fit.max_events": 30_000_000,
  "model.fit.epochs": 1,
}
SNM_BILLION_WORD = {"corpus": BILLION_WORD, **LEAVE_ONE_OUT}
TINY_SNM = {"model.meta.table_size": 200_000}
