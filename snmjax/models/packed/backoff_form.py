"""A packed model has the back-off form of what it holds."""

from snmjax.models import hooks
from snmjax.models.backoff.model import Backoff
from snmjax.models.packed.model import Packed


def exact_backoff(scorer: Packed) -> Backoff | None:
  return hooks.exact_backoff(scorer.unpacked)
