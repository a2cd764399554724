"""Interpolated modified Kneser-Ney 5-gram, as KenLM's lmplz estimates it."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("backoff", order=5)
  config.smoothing = "kneser_ney"  # Or absolute, katz or stupid.
  config.cutoffs = ()  # From unigrams up: drops n-grams seen this often or less.
  config.keep_counts = True  # Lets `update` add text later.
  config.discount = {  # For kneser_ney and absolute.
    "interpolate": True,  # Adds the shorter context to seen n-grams too.
    "modified": True,  # Counts of 1, 2, and 3 or more each get their own discount.
    "fixed": (),  # One discount or three, in place of each order's estimates.
    "tune": False,  # Fits the discounts to held-out text.
  }
  config.katz = {"max_count": 7}  # Larger counts are not discounted.
  config.stupid = {
    "alpha": 0.4,  # The factor for each word of context that is dropped.
    "normalize": True,  # False gives the raw scores, which are not probabilities.
  }
  return config
