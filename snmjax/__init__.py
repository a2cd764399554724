"""Count-based language models in JAX.

>>> model = snmjax.train("train.txt", heldout="valid.txt")
>>> model.evaluate("test.txt").perplexity
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
  from snmjax.config import get_config as get_config
  from snmjax.document import Document as Document
  from snmjax.errors import Error as Error
  from snmjax.loading import load as load
  from snmjax.mixing import mix as mix
  from snmjax.mixing import mix_scores as mix_scores
  from snmjax.mixing import mix_weights as mix_weights
  from snmjax.model import Model as Model
  from snmjax.rescoring import rescore as rescore
  from snmjax.scale.resources import Resources as Resources
  from snmjax.tasks.export import write_arpa as write_arpa
  from snmjax.tasks.prune import prune as prune
  from snmjax.tasks.update import update as update
  from snmjax.text.json_lines import JsonLines as JsonLines
  from snmjax.training import train as train

# Each name loads on first use, so that a command pays only for what it needs.
_MODULES = {
  "Document": "document",
  "Error": "errors",
  "JsonLines": "text.json_lines",
  "Model": "model",
  "Resources": "scale.resources",
  "get_config": "config",
  "load": "loading",
  "mix": "mixing",
  "mix_scores": "mixing",
  "mix_weights": "mixing",
  "prune": "tasks.prune",
  "rescore": "rescoring",
  "train": "training",
  "update": "tasks.update",
  "write_arpa": "tasks.export",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
  if name not in _MODULES:
    raise AttributeError(f"module 'snmjax' has no attribute {name!r}")
  return getattr(importlib.import_module(f"snmjax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
  return sorted({*globals(), *__all__})
