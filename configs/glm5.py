"""Generalized 5-gram with weights by pattern and count, learned on held-out text."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("glm", order=5)
  # Before learning, a word is dropped in proportion to this ** its distance.
  config.distance_bias = 4.0
  config.fit = {
    "steps": 300,  # 0 keeps the weights fixed.
    "batch_size": 512,
    "learning_rate": 0.05,
    "l2": 3.0,  # The precision of a prior that holds weights near their start.
    "max_events": 80_000,  # A larger held-out text is sampled.
  }
  return config
