"""Plots perplexity against training time, from the JSON of benchmark.py.

python experiments/plot_benchmark.py --json=ptb.json --title=PTB --out=ptb.png
"""

import json
import pathlib
import statistics
from collections.abc import Sequence

from absl import app, flags

from snmjax import experiments as ex

_JSON = flags.DEFINE_string("json", None, "What benchmark.py wrote.", required=True)
_TITLE = flags.DEFINE_string("title", "", "Stands above the plot.")
_OUT = flags.DEFINE_string("out", None, "The PNG file to write.", required=True)


def main(_: Sequence[str]) -> None:
  suites = json.loads(pathlib.Path(_JSON.value).read_text())["suites"]
  rows = [
    {
      "model": training["name"] if number else "KenLM",
      "seconds_to_train": statistics.median(training["wall_seconds"]),
      "test": evaluation["perplexity"],
    }
    for number, (training, evaluation) in enumerate(
      zip(suites["train"], suites["eval"], strict=True)
    )
  ]
  plot = ex.Plot(
    "", _TITLE.value, ex.Results(rows), "seconds_to_train", log_x=True, scatter=True
  )
  plot.save(pathlib.Path(_OUT.value))


if __name__ == "__main__":
  app.run(main)
