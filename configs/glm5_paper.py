"""Generalized 5-gram with the published equal weights (Pickhardt et al., Eq. 4, 5)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("glm5")
  config.distance_bias = 1.0
  config.fit.steps = 0
  return config
