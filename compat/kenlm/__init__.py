"""KenLM's Python module, forwarded to snmjax."""

from snmjax.kenlm import *  # noqa: F403
from snmjax.kenlm import __all__ as __all__
