"""PLRE trigram with a low-rank bigram and trigram at power 0.5 (Parikh et al., 5.2)."""

from ml_collections import ConfigDict

from snmjax.config import shared_keys


def get_config() -> ConfigDict:
  config = shared_keys("plre", order=3)
  # These three have an entry for each order from 2. The last serves all higher orders.
  config.powers = (0.5,)  # An entry is one power, several descending, or () for none.
  config.ranks = (50, 10)  # An entry is one rank, or one for each power.
  config.discounts = ()  # Kneser-Ney's D; by default, the Good-Turing estimates.
  config.tune_ranks = ()  # Ranks to choose among on held-out text, in place of `ranks`.
  config.nmf = {
    "steps": 50,
    "beta": 0.8,  # Tempers the steps, against overfitting. The paper has 1.
    "cells_per_rank": 500,  # A slice gets one rank for this many non-zeros.
  }
  return config
