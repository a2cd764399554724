"""MaxEnt 5-gram that predicts the class, then the word in it (Chen et al., Eq. 2)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("maxent5")
  config.classes = 100
  config.fit.loss = "softmax"
  config.fit.learning_rate = 1.2
  config.fit.accumulator = 4.0
  return config
