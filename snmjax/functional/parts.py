"""What a definition of your own is built from. See docs/jax.md.

These names are public, wherever their code lives.
"""

from snmjax.device.definition import Definition
from snmjax.device.events import Events
from snmjax.device.pytrees import joined, pytree, static
from snmjax.device.steps import take
from snmjax.device.tables import Tables
from snmjax.models.gated.pure.channels import Channels, PureEvidence, Queries

__all__ = [
  "Channels",
  "Definition",
  "Events",
  "PureEvidence",
  "Queries",
  "Tables",
  "joined",
  "pytree",
  "static",
  "take",
]
