"""PLRE 4-gram: `plre3` with one more order."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("plre3")
  config.order = 4
  return config
