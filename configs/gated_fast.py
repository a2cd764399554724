"""A gated SNM that costs about what KenLM does, and never adapts. See docs/gated.md."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("gated")
  config.order = 4
  config.tables = """
    (1)>800: u b;  (1@200,2@200)>200: u b;  (1@50,2@50,3@50)>50: u b
  """
  config.gate.hidden = (32,)
  config.gate.learning_rate = 1e-2
  return config
