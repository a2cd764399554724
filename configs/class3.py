"""Class trigram (Brown et al., 1992), with classes from the exchange algorithm."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("class", order=3)
  config.classes = 800
  config.passes = 2  # Of the exchange algorithm over the vocabulary.
  config.keep_counts = True  # Lets `update` add text later.
  return config
