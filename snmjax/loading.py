"""Opens whatever file `--model` names."""

import os

from snmjax.errors import Error
from snmjax.formats import model_file
from snmjax.model import Model


def load(path: str | os.PathLike) -> Model:
  """Opens a model file at once, whatever its size: it is memory-mapped."""
  model = model_file.load(path)
  if not isinstance(model, Model):
    raise Error(f"{path} holds no model. Name a file that `snmjax train` wrote.")
  return model
