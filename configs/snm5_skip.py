"""SNM 5-gram with skip-grams of up to four words (Pelemans et al., Section 5.2)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("snm5")
  # The paper leaves the tied skip unbounded.
  config.extractors = """
    skip_ngram_extractor { max_context_words: 4 max_remote_words: 3 max_skip_length: 3 }
    skip_ngram_extractor {
      max_context_words: 4 max_remote_words: 2
      min_skip_length: 4 max_skip_length: 20 tie_skip_length: true
    }
  """
  return config
