"""SNM 5-gram with Poisson loss and leave-one-out (Pelemans et al., Section 5.1)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("snm5")
  config.meta.set = "lexicalized"
  config.meta.table_size = 10_000_000
  config.fit.loss = "poisson"
  config.fit.leave_one_out = True
  config.fit.max_events = 2_000_000
  config.fit.epochs = 1
  # The paper's rate of 0.02 is for online updates; these are sums over 2,048 events.
  config.fit.learning_rate = 0.1
  return config
