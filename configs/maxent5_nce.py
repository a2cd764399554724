"""MaxEnt 5-gram, trained by noise contrastive estimation (Chen et al., Section 3.2)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("maxent5")
  config.fit.loss = "nce"
  config.fit.learning_rate = 2.5
  config.fit.accumulator = 4.0
  config.fit.epochs = 8
  return config
