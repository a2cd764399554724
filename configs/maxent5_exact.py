"""MaxEnt 5-gram, trained on its exact likelihood by L-BFGS (Chen et al., Eq. 1)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("maxent5")
  config.fit.loss = "softmax"
  config.fit.epochs = 4
  config.penalty.l1 = 0.45
  return config
