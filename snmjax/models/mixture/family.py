"""Mixtures, as the registry holds them."""

from snmjax.models import family
from snmjax.models.mixture.model import Member, Mixture

FAMILY = family.Family(
  "mixture",
  {"model": Mixture, "member": Member},
  **family.deferred(__package__, definition="definition:define"),
)
