"""Katz back-off 5-gram with Good-Turing discounts, and SRILM's default cut-offs."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("kn5")
  config.smoothing = "katz"
  config.cutoffs = (0, 0, 1)
  return config
