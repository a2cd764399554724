"""MaxEnt 5-gram with skip-grams from the last four words (Chen et al., Table 1)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("maxent5")
  config.extractors = """
    skip_ngram_extractor { max_context_words: 1 max_skip_length: 3 }
    skip_ngram_extractor {
      min_context_words: 2 max_context_words: 2 max_skip_length: 2
    }
  """
  return config
