"""Count-based language models in JAX.

>>> model = snmjax.train("train.txt", heldout="valid.txt", config="snm5")
>>> model.evaluate("test.txt").perplexity
"""

from snmjax.config import get_config
from snmjax.errors import Error
from snmjax.loading import load
from snmjax.mixing import mix, mix_scores, mix_weights
from snmjax.model import Model
from snmjax.rescoring import rescore
from snmjax.text.json_lines import JsonLines
from snmjax.training import train

__all__ = [
  "Error",
  "JsonLines",
  "Model",
  "get_config",
  "load",
  "mix",
  "mix_scores",
  "mix_weights",
  "rescore",
  "train",
]
