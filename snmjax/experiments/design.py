"""What an experiment's config is made of, and how overrides and scales change it."""

import ast
import copy
import dataclasses
import os
import pathlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from snmjax import config as configs
from snmjax import errors
from snmjax.errors import Error
from snmjax.experiments.data import Data

FOLDER = configs.FOLDER / "experiments"
MODEL_PREFIX = "model."

_TINY = {"train_words": 2000, "valid_words": 500, "test_words": 500}
_PAPER = {"train_words": 0, "valid_words": 0, "test_words": 0}


@dataclasses.dataclass(frozen=True)
class Setup:
  """A model to train: a named config or its file, its text, and overrides."""

  config: str
  data: Data
  overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)


class Cell:
  """One row of results: the labels, and the dict from measure(lab, *arguments).

  The arguments identify the cell. They are setups, data, paths, ConfigDicts and plain
  values, or lists and dicts of them.
  """

  def __init__(
    self,
    labels: Mapping[str, Any],
    measure: Callable[..., Mapping[str, Any]],
    *arguments: Any,
  ) -> None:
    self.labels, self.measure, self.arguments = dict(labels), measure, arguments


@dataclasses.dataclass(frozen=True)
class Design:
  """The parts of a config that are not settings."""

  cells: Callable[[ConfigDict], Iterable[Cell]]
  report: Callable[..., Iterable[Any]] | None
  scales: Mapping[str, Mapping[str, Any]]


def new_config(
  cells: Callable[[ConfigDict], Iterable[Cell]],
  report: Callable[..., Iterable[Any]] | None = None,
  tiny: Mapping[str, Any] | None = None,
  paper: Mapping[str, Any] | None = None,
  **keys: Any,
) -> ConfigDict:
  """Returns an experiment's config.

  Args:
    cells: Lists the cells, given the final config.
    report: Yields tables, plots and claims, given the config and the `Results`.
    tiny: Overrides for a run of a few seconds, besides the cut to 2,000 words.
    paper: Overrides for the published scale, besides the use of all the text.
    **keys: The experiment's own settings, and other defaults for the shared ones.
  """
  scales = {"tiny": _TINY | dict(tiny or {}), "default": {}}
  scales["paper"] = _PAPER | {"min_count": 0} | dict(paper or {})
  shared = {
    "scale": "default",
    "seed": 0,  # Of every model.
    "data_dir": "",
    **({} if "corpora" in keys else {"corpus": "ptb"}),
    **_PAPER,  # Where to cut each file; 0 keeps all of it.
    "min_count": 0,  # Rarer words become <unk>; 0 for the corpus's own rule.
    "keep_megabytes": 200,  # Of a larger model, only the scores stay in the cache.
  }
  return ConfigDict({**shared, **keys, "design": Design(cells, report, scales)})


class Experiment(NamedTuple):
  """A config with its scale and overrides applied.

  Attributes:
    name: That of its file.
    config: Its own settings.
    design: Its functions.
    model: Overrides for each model that has the key and whose cell leaves it alone.
  """

  name: str
  config: ConfigDict
  design: Design
  model: dict[str, Any]

  def corpus_sentence(self) -> str:
    config = self.config
    corpora = config.corpora if "corpora" in config else [config.corpus]
    text = f"Corpus: {' and '.join(corpora)}"
    if config.train_words:
      text += f", the first {config.train_words:,} words of each training file"
    if config.min_count > 1:
      text += f", without words seen under {config.min_count} times"
    return f"{text}."


def names() -> list[str]:
  return configs.names(FOLDER)


def heading(name: str) -> str:
  """Returns the docstring that a named config or a file opens with."""
  configs.get_config(name, FOLDER)  # Refuses what is neither.
  path = FOLDER / f"{name}.py" if name in names() else pathlib.Path(name)
  return ast.get_docstring(ast.parse(path.read_bytes())) or ""


def resolve(
  given: str | os.PathLike | ConfigDict, overrides: Mapping[str, Any]
) -> Experiment:
  """Applies the scale's overrides, and then the user's."""
  if isinstance(given, ConfigDict):
    name, config = "experiment", copy.deepcopy(given)
  else:
    name, config = pathlib.Path(given).stem, configs.get_config(given, FOLDER)
  if not isinstance(design := config.get("design"), Design):
    raise Error(
      f"{name} is not an experiment's config. Make one with "
      "snmjax.experiments.new_config, or give a model's config to `snmjax train`."
    )
  del config.design
  scale = overrides.get("scale", config.scale)
  errors.require_choice("scale", scale, design.scales)
  model = {}
  for key, value in {**design.scales[scale], **overrides}.items():
    if key.startswith(MODEL_PREFIX):
      model[key.removeprefix(MODEL_PREFIX)] = value
    else:
      configs.override(config, {key: _quoted(value, configs.flat(config).get(key))})
  for key in (*_PAPER, "min_count", "keep_megabytes"):
    errors.require(config[key] >= 0, key, config[key], "0 or more")
  return Experiment(name, config, design, model)


def _quoted(value: Any, default: Any) -> Any:
  """Reads kn5,snm5 as a tuple of names, where the default is one."""
  is_names = isinstance(default, tuple) and all(isinstance(v, str) for v in default)
  if is_names and default and isinstance(value, str):
    return tuple(
      filter(None, (v.strip("'\" ") for v in value.strip("()[]").split(",")))
    )
  return value
