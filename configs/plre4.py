"""PLRE 4-gram with a low-rank bigram and trigram (Parikh et al., Section 5.3)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("plre3")
  config.order = 4
  config.powers = (0.5, 0.5, ())  # A low-rank 4-gram adds size and next to no gain.
  return config
