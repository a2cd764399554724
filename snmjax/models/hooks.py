"""What only some families can do, and how tasks find it without knowing any.

A family opts in by adding a module to the package of its scorer:

  updating.py      updater(scorer, config) -> Updater
  pruning.py       pruner(scorer) -> Pruner
  backoff_form.py  exact_backoff(scorer) -> Backoff | None

The first two may raise `errors.Error` for a model that they cannot serve.
"""

import importlib
import importlib.util
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from snmjax.models.backoff.model import Backoff
from snmjax.models.base import Scorer
from snmjax.text.events import Text

# Takes more text, and the size of the vocabulary, to which new words were appended.
Updater = Callable[[Text, int], Scorer]


class Pruner(NamedTuple):
  """A model's entries, ranked, and a way to keep only the best.

  Attributes:
    worth: For each table, what losing each link would cost, in float32. One that must
      stay is worth infinity, and one that another needs is worth more than that one.
    rebuild: Returns a model that sums to one, given a mask for each table and the bits
      to quantise its values to, or None.
  """

  worth: Sequence[np.ndarray]
  rebuild: Callable[[Sequence[np.ndarray], int | None], Scorer]


def find(scorer: Scorer, hook: str) -> ModuleType | None:
  """Returns the module of this name beside the scorer's class, if there is one."""
  name = f"{type(scorer).__module__.rpartition('.')[0]}.{hook}"
  return importlib.import_module(name) if importlib.util.find_spec(name) else None


def exact_backoff(scorer: Scorer) -> Backoff | None:
  """Returns the back-off model that equals `scorer`, or None if there is none."""
  hook = find(scorer, "backoff_form")
  return hook.exact_backoff(scorer) if hook else None
