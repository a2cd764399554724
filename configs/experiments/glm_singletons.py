"""The share of each pattern that is seen once (Pickhardt et al., Table 6).

snmjax experiment --config=glm_singletons --workdir=runs/glm_singletons

Takes 4 CPU seconds. Result: singletons are 13.6% of the bigrams and 88.4% of the
5-grams.

For the paper's scale, data_dir holds wiki-en/train.txt. Sentence marks count as
words.
"""

from ml_collections import ConfigDict

from snmjax.experiments import papers, study_config


def get_config(scale: str = "default") -> ConfigDict:
  return study_config(
    "glm.singletons",
    scale,
    corpus="sotu",
    train_words=papers.GLM_WORDS,
    paper=papers.GLM_PAPER,
  )
