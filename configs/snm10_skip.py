"""SNM 10-gram with skip-grams: the papers' best (Chelba and Pereira, Appendix B)."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("snm5")
  config.order = 10
  config.extractors = """
    skip_ngram_extractor {
      max_context_words: 4 max_remote_words: 1 max_skip_length: 10 tie_skip_length: true
    }
    skip_ngram_extractor { max_context_words: 5 max_skip_length: 1 }
  """
  return config
