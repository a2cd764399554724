"""Packed models, as the registry holds them. Each can do what its contents can."""

from snmjax.models import family
from snmjax.models.packed.model import Floats, Integers, Packed

FAMILY = family.Family(
  "packed",
  {"model": Packed, "integers": Integers, "floats": Floats},
  backoff_form=lambda run, s: family.of(s.unpacked).backoff_form(run, s.unpacked),
)
