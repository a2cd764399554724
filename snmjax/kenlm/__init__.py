"""The kenlm module's API, over any snmjax model, ARPA file or KenLM binary.

>>> from snmjax import kenlm
>>> kenlm.Model("model.snm").score("a first sentence", bos=True, eos=True)
"""

from snmjax.kenlm.model import LanguageModel, LoadError, Model
from snmjax.kenlm.values import (
  ARPALoadComplain,
  Config,
  FullScoreReturn,
  LoadMethod,
  State,
)

__all__ = [
  "ARPALoadComplain",
  "Config",
  "FullScoreReturn",
  "LanguageModel",
  "LoadError",
  "LoadMethod",
  "Model",
  "State",
]
