"""Count-based language models in JAX.

>>> model = snmjax.train("train.txt", heldout="valid.txt", config="snm5")
>>> model.evaluate("test.txt").perplexity
"""

from snmjax.config import get_config
from snmjax.errors import Error
from snmjax.loading import load
from snmjax.model import Model
from snmjax.training import train

__all__ = ["Error", "Model", "get_config", "load", "train"]
