"""snm10_skip with skip-grams across sentences (Pelemans et al., Section 6).

The paper's setting gives hundreds of features an event. This lighter one pairs the
target with single words of nearby sentences.
"""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("snm10_skip")
  config.extractors += """
    skip_ngram_extractor {
      skip_sentences: true max_remote_words: 1 max_adjacent_words: 1
      max_skip_length: 2 tie_skip_length: true
    }
  """
  return config
