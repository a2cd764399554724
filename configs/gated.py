"""The gated SNM from counts alone: the default model."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("gated", order=5)
  config.tables = """
    (2): u b;  (1,3): u b;  (2,3): u b
    (1@800): u b;  (1@200,2@200): u b;  (1,2@200): u b
    (1)>800: u b;  (1)>200: u b;  (1@200,2@200)>200: u b;  (1@50,2@50,3@50)>50: u b
    (): line 100
  """
  config.more_tables = ""
  config.tag_sources = False
  config.block_events = 1000
  config.class_passes = 2
  config.gate = {
    "hidden": (128, 128),
    "within_hidden": (64, 64),
    "epochs": 4,
    "batch_size": 256,
    "learning_rate": 3e-3,
    "weight_decay": 0.1,
    "max_events": 250_000,
    "share": 0.1,
    "block_events": 4000,
  }
  return config
