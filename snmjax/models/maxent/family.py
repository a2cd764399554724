"""The maxent family, as the registry holds it."""

from snmjax import config
from snmjax.models import family
from snmjax.models.maxent.factor import Factor
from snmjax.models.maxent.model import MaxEnt

FAMILY = family.Family(
  "maxent",
  {"model": MaxEnt, "factor": Factor},
  lambda: config.get_config("maxent5"),
  **family.deferred(
    __package__,
    definition="definition:define",
    fit="fit:fit",
    check="fit:check",
    patterns="fit:patterns_of",
    backoff_form="backoff_form:exact_backoff",
  ),
)
