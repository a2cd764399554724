"""Training times of Kneser-Ney and SNM (Pelemans et al., Section 5.4).

snmjax experiment --config=snm_times --workdir=runs/snm_times

Takes 52 CPU seconds. Result: KN5 trains in 0.79 CPU seconds, SNM5 in 5.55 and
SNM10-skip in 35.02.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import measures, papers


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    events=35_000,  # As in the paper, 4% of the training text.
    tiny=papers.TINY_SNM,
    paper=papers.SNM_SKIP_PAPER,
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  yield from measures.perplexity_cells(
    {
      "KN5": ex.Setup("kn5", data),
      # Starting JAX and compiling take the same time on any text, so this run pays.
      "SNM5, warming up": papers.leave_one_out("snm5", data, config.events + 1),
      "SNM5": papers.leave_one_out("snm5", data, config.events),
      "SNM10-skip": papers.leave_one_out("snm10_skip", data, config.events),
    }
  )


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  yield results.table("CPU time", "model", "train_seconds", "test")
  kn, five, ten = results.values("KN5", "SNM5", "SNM10-skip", metric="train_seconds")
  yield ex.Claim(
    "SNM5 trains in under 10 times KN5's time, and SNM10-skip in under 100 times",
    "4.1 and 17.4 times",
    "{:.1f} and {:.1f} times",
    (five / kn, ten / kn),
    five < 10 * kn and ten < 100 * kn,
  )
