"""The gated SNM with more tables and a small class network, but no document cache."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("gated")
  config.tables += """
    (1,[3..8]): u b;  ([2..9]): u b;  (1): line 100
    (1)|class: u c;  (1,2)|class: u c;  (2)|class: u c;  ([1..9])|class: u b
    (1@200)|class: u c;  ()|class: line 100
  """
  config.network.epochs = 4
  config.gate.epochs = 6
  return config
