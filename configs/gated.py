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
  config.network = {
    "epochs": 0,  # None: no network.
    "max_events": 12_000_000,  # In all epochs together.
    "embedding": 64,
    "hidden": 256,
    "recent": 5,  # Words that it reads one by one,
    "window": 16,  # and as a fading sum.
    "words": 20_000,  # Rarer words have only their classes' embeddings.
    "places": 16,  # Words of each class that it tells apart.
    "dropout": 0.15,
    "batch_size": 1024,
    "learning_rate": 6e-3,
    "weight_decay": 0.1,
  }
  return config
