"""The page of results: each experiment's claims, tables and plots, from its workdir."""

import collections
import pathlib
import shlex
from collections.abc import Mapping
from typing import Any

from snmjax import progress, provenance
from snmjax.errors import Error
from snmjax.experiments import design, records, runner
from snmjax.experiments.reports import Claim, Results, escaped

# By the first word of an experiment's name.
_PAPERS = {
  "snm": "Sparse non-negative matrix LM",
  "multinomial": "Multinomial loss for SNM",
  "glm": "Generalized LM",
  "maxent": "Sampling for MaxEnt",
  "plre": "Power low rank ensembles",
}
_OTHERS = "Beyond the papers"
_OPENING = """\
# Results

Each paper's claims, beside what the [experiments](experiments.md) measured. This page
is generated; these commands run what is unfinished, and write it again:

```sh
python -m experiments.results --runs=runs --run --data_dir=DIR
python -m experiments.results --runs=runs    # From the finished workdirs alone.
```

The papers trained on millions to billions of words of other text, so compare ratios and
not perplexities. Where a paper says "little" or "comparable", the threshold in a claim
is ours. Each figure is from one seed. Times are CPU seconds on two AMD EPYC cores
(AVX2); other work on the machine inflates them, by as much as twice.

The verdicts are exploratory. Wordings, thresholds and scales were revised with results
in view, mostly to follow a paper more closely. The cells that look into a failed claim
were chosen because it failed.
"""


def write(runs: pathlib.Path, path: pathlib.Path) -> None:
  """Writes the page, and its plots into a folder of the same name beside it."""
  sections: dict[str, list[str]] = {title: [] for title in (*_PAPERS.values(), _OTHERS)}
  verdicts = collections.defaultdict[str, list[tuple[str, str]]](list)
  for name in design.names():
    facts = records.read_json(runs / name / "run.json")
    if not facts:
      progress.log.warning("%s has no finished run, and is left out.", runs / name)
      continue
    if facts["versions"].get(records.SOURCE) != provenance.code_digest():
      progress.log.warning("%s was run with other source code.", runs / name)
    experiment = design.resolve(name, facts["overrides"])
    results = Results(records.read_json(runs / name / "metrics.json"))
    items = runner.report_of(experiment, results)
    paper = "snm" if name == "rnn" else name.partition("_")[0]
    title = _PAPERS.get(paper, _OTHERS)
    verdicts[title] += [(name, i.verdict) for i in items if isinstance(i, Claim)]
    summary = design.heading(name).partition("\n")[0]
    sections[title] += [
      f"### {name}\n",
      f"{escaped(summary)} {escaped(experiment.corpus_sentence())}\n",
      f"```sh\n{_command(name, facts['overrides'])}\n```\n",
      *runner.markdown(items, path.parent, f"{path.stem}/{name}_"),
    ]
  if not any(sections.values()):
    raise Error(f"{runs} has no finished runs. Name each workdir as its experiment.")
  parts = [_OPENING, _overview(verdicts)]
  for title, section in sections.items():
    parts += [f"## {title}\n", *section] if section else []
  records.write_text(path, "\n".join(parts))


def _overview(verdicts: Mapping[str, list[tuple[str, str]]]) -> str:
  """Counts each paper's verdicts, and links to the experiments where a claim failed."""
  lines = ["| paper | held | within noise | failed | in |", "| --- " * 5 + "|"]
  for title in filter(verdicts.get, _PAPERS.values()):
    count = collections.Counter(verdict for _, verdict in verdicts[title])
    failed = dict.fromkeys(name for name, verdict in verdicts[title] if verdict == "no")
    links = ", ".join(f"[{name}](#{name})" for name in failed)
    figures = " | ".join(str(count[v]) for v in ("yes", "within noise", "no"))
    lines.append(f"| {title} | {figures} | {links} |")
  return "\n".join(lines) + "\n"


def _command(name: str, overrides: Mapping[str, Any]) -> str:
  flags = [f"--config.{k}={v}" for k, v in overrides.items() if k != "data_dir"]
  if "--config.data_dir" in design.heading(name):
    flags.append("--config.data_dir=DIR")
  words = "snmjax", "experiment", f"--config={name}", f"--workdir=runs/{name}"
  return shlex.join([*words, *flags])
