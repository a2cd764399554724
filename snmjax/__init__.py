"""Count-based language models in JAX.

>>> model = snmjax.train("train.txt", heldout="valid.txt", config="snm5")
>>> model.evaluate("test.txt").perplexity
"""

import importlib
from typing import TYPE_CHECKING, Any

from snmjax.config import get_config
from snmjax.errors import Error
from snmjax.loading import load
from snmjax.model import Model
from snmjax.scale.resources import Resources
from snmjax.text.json_lines import JsonLines
from snmjax.training import train

if TYPE_CHECKING:
  from snmjax.mixing import mix, mix_scores, mix_weights
  from snmjax.rescoring import rescore
  from snmjax.tasks.prune import prune
  from snmjax.tasks.update import update

# Importing these would cost every other command a hundredth of a second.
_ON_DEMAND = {
  "mix": "mixing",
  "mix_scores": "mixing",
  "mix_weights": "mixing",
  "prune": "tasks.prune",
  "rescore": "rescoring",
  "update": "tasks.update",
}

__all__ = [
  "Error",
  "JsonLines",
  "Model",
  "Resources",
  "get_config",
  "load",
  "mix",
  "mix_scores",
  "mix_weights",
  "prune",
  "rescore",
  "train",
  "update",
]


def __getattr__(name: str) -> Any:
  if name not in _ON_DEMAND:
    raise AttributeError(f"module 'snmjax' has no attribute {name!r}")
  return getattr(importlib.import_module(f"snmjax.{_ON_DEMAND[name]}"), name)
