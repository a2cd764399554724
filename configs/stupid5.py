"""Stupid back-off 5-gram (Brants et al., 2007), normalised to sum to one."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("kn5")
  config.smoothing = "stupid"
  return config
