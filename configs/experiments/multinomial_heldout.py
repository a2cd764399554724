"""How much held-out text the adjustment needs (Chelba and Pereira, Sections 4.1, 5).

snmjax experiment --config=multinomial_heldout --workdir=runs/multinomial_heldout

Takes 58 CPU seconds. Result: 157.0 with 1,000 words, 147.6 with 33,000 and 147.4 with
70,000.
"""

from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.errors import Error
from snmjax.experiments import measures, papers

_SAME = "leave-one-out, unlexicalised"


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    heldout_words=(1000, 3000, 10_000, 33_000, 70_000),
    tiny={"heldout_words": (200, 500), **papers.TINY_SNM},
    paper={
      "corpus": ex.BILLION_WORD,
      "model.fit.max_events": papers.SNM_EVENTS,
      "model.meta.table_size": 200_000_000,
    },
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  for words in config.heldout_words:
    every_event = {"fit.max_events": 2 * words}
    setup = ex.Setup("snm5", ex.Data.of(config, valid_words=words), every_event)
    yield ex.Cell({"model": "multinomial", "heldout_words": words}, on_enough, setup)
  data = ex.Data.of(config)
  yield from measures.perplexity_cells(
    {
      "leave-one-out": ex.Setup("snm5_loo", data),
      _SAME: ex.Setup("snm5_loo", data, {"meta.set": "unlexicalized"}),
    }
  )


def on_enough(lab: ex.Lab, setup: ex.Setup) -> dict[str, Any]:
  """`measures.perplexity`, once the valid text is known to be as long as asked."""
  path, wanted = lab.text(setup.data, "valid"), setup.data.valid_words
  if (words := len(path.read_bytes().split())) < wanted:
    raise Error(
      f"The valid text has {words:,} words, not {wanted:,}. Lower config.heldout_words."
    )
  return measures.perplexity(lab, setup)


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("Perplexity", "model", "heldout_words", "test")
  yield ex.Plot(
    "heldout",
    "SNM 5-gram, by the amount of held-out text",
    results,
    "heldout_words",
    log_x=True,
  )
  some, more = (results.value(heldout_words=words) for words in (33_000, 70_000))
  yield ex.Claim(
    "33,000 held-out words suffice: 70,000 gain under 1% more",
    "30,000 to 70,000 suffice",
    "{:.1f} to {:.1f}",
    (some, more),
    ex.gain(some, more) < 1,
  )
  poisson = results.value(model="leave-one-out")
  yield ex.Claim(
    "With them, the multinomial loss does as well as leave-one-out",
    "69.6 against 70.8",
    "{:.1f} against {:.1f}",
    (some, poisson),
    some <= poisson,
    "Leave-one-out learns lexicalised weights from the training text. With the other's "
    f"unlexicalised meta-features, it gives {results.value(model=_SAME):.1f}.",
  )
