"""Mixtures, as the registry holds them."""

from snmjax.models.family import Family
from snmjax.models.mixture.model import Member, Mixture

FAMILY = Family("mixture", {"model": Mixture, "member": Member})
