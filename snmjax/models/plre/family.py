"""The plre family, as the registry holds it."""

from snmjax import config
from snmjax.models import family
from snmjax.models.plre.model import Ensemble, Plre, Term

FAMILY = family.Family(
  "plre",
  {"model": Plre, "level": Ensemble, "term": Term},
  lambda: config.get_config("plre3"),
  **family.deferred(
    __package__,
    definition="definition:define",
    fit="fit:fit",
    check="recipe:check",
    patterns="fit:patterns_of",
    updater="updating:updater",
  ),
)
