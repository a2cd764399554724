"""gated_large with caches, which adapt it to the document that it is reading."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("gated_large")
  config.tables += """
    (): cache 30 200 2000;  (1): cache 200 3000;  (1,2): cache 500 10000
    (1,2,3): cache 3000;  (2): cache 500;  (1@50): cache 500;  (1@200): cache 500
    ()>800: cache 200;  ()|class: cache 30 150 1500;  (1)|class: cache 1000
  """
  return config
