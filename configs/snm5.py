"""SNM 5-gram with multinomial loss on held-out text (Chelba and Pereira, Table 1)."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("snm", order=5)
  config.extractors = ""  # Features besides the n-grams: the papers' text, or its file.
  config.tag_sources = False  # Gives each training file its own corpus tag.
  config.keep_pooled = True  # Keeps the untagged features beside the tagged ones.
  config.keep_counts = True  # Lets `update` add text later, for a larger file.
  config.meta = {
    "set": "unlexicalized",  # Or lexicalized, feature_only, or none for no adjustment.
    "groups": "",  # A set of your own, such as "type, feature_count, link_count".
    "diversity": False,  # Adds Kneser-Ney's diversity counts.
    "repeat": False,  # Adds whether the target repeats a one-word feature.
    "two_buckets": True,  # Shares a count between its two nearest powers of two.
    "table_size": 200_000,
  }
  config.fit = {
    "loss": "multinomial",  # Or poisson.
    "leave_one_out": False,  # Learns from the training text, not from held-out text.
    "max_events": 80_000,  # A larger text is sampled.
    "epochs": 5,
    "batch_size": 2048,
    "learning_rate": 0.1,
    "accumulator": 1.0,
  }
  return config
