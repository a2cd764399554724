"""A gated SNM that costs about what KenLM does, and never adapts. See docs/gated.md."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("gated")
  config.order = 4
  config.tables = """
    (1@1000)>1000: u b;  (1@300,2@300)>300: u b;  (1@50,2@50,3@50)>50: u b
  """
  config.gate.hidden = (30,)
  config.gate.learning_rate = 1e-2
  return config
