"""SNM n-grams of orders 5 to 8 against Kneser-Ney and Katz (Pelemans et al., Table 1).

snmjax experiment --config=snm_orders --workdir=runs/snm_orders

Takes 2 CPU minutes. Result: at order 5, SNM 143.0, KN 141.2 and Katz 173.5; at order 8,
SNM 142.4 and KN 140.8.

The paper's Kneser-Ney has one discount for all orders; ours is modified Kneser-Ney. It
fits the mixtures on the test text, and we on the valid text.
"""

from collections.abc import Iterator

from ml_collections import ConfigDict

from snmjax import experiments as ex
from snmjax.experiments import ensembles, measures, papers

_NARROWING = "the gap at order 5, less that at order 8"


def get_config() -> ConfigDict:
  return ex.new_config(
    cells,
    report,
    orders=(5, 6, 7, 8),
    tiny={"orders": (5, 8), **papers.TINY_SNM},
    paper=papers.SNM_BILLION_WORD | {"model.fit.max_events": papers.SNM_EVENTS},
  )


def cells(config: ConfigDict) -> Iterator[ex.Cell]:
  data = ex.Data.of(config)
  pairs = {}
  for order in config.orders:
    setups = {
      "KN": ex.Setup("kn5", data, {"order": order}),
      "Katz": ex.Setup("katz5", data, {"order": order, "cutoffs": ()}),
      "SNM": ex.Setup("snm5_loo", data, {"order": order}),
    }
    yield from measures.perplexity_cells(setups, [("KN", "SNM")], order=order)
    pairs[order] = setups["KN"], setups["SNM"]
  if pairs.keys() >= {5, 8}:
    yield ex.Cell({"model": _NARROWING}, ensembles.change_of_gain, [pairs[5], pairs[8]])


def report(config: ConfigDict, results: ex.Results) -> ex.Report:
  models = ex.Results([row for row in results.rows if "order" in row])
  yield models.pivot("Test perplexity", ["model"], "order")
  yield ex.Plot("orders", "Perplexity by n-gram order", models, "order")
  kn, katz, snm, mixed = results.where(order=5).values("KN", "Katz", "SNM", "KN + SNM")
  kn8, katz8, snm8 = results.where(order=8).values("KN", "Katz", "SNM")
  gap, gap8 = -ex.gain(kn, snm), -ex.gain(kn8, snm8)
  low, high = results.value("change_low"), results.value("change_high")
  yield ex.Claim(
    "The SNM 5-gram is within 5% of Kneser-Ney",
    "70.8 against 67.6",
    "{:.1f} against {:.1f}",
    (snm, kn),
    gap < 5,
  )
  yield ex.Claim(
    "The gap narrows from order 5 to order 8",
    "4.7% to 3.0%",
    "{:.1f}% to {:.1f}%, by {:.2f} to {:.2f} points",
    (gap, gap8, low, high),
    gap8 < gap,
    is_noise=low <= 0 <= high,
  )
  yield ex.Claim(
    "Katz is worse than both, and worse at order 8 than at 5",
    "79.9 to 83.5",
    "{:.1f} to {:.1f}",
    (katz, katz8),
    max(kn, snm) < katz < katz8,
  )
  gain = ex.gain(min(kn, snm), mixed)
  yield ex.Claim(
    "Interpolating KN and SNM gains little: under 3%",
    "1.6%",
    "{:.1f}%",
    (gain,),
    gain < 3,
  )
