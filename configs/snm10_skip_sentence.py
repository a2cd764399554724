"""snm10_skip with skip-grams across sentences (Pelemans et al., Section 6).

The paper's setting gives hundreds of features an event. This lighter one pairs the
target with each word of its own sentence and of the three before.
"""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("snm10_skip")
  config.extractors += """
    skip_ngram_extractor {
      skip_sentences: true max_context_words: 1
      min_skip_length: 0 max_skip_length: 3 tie_skip_length: true
    }
  """
  config.meta.repeat = True  # What a word best foretells at a distance is itself.
  return config
