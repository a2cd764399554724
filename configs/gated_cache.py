"""gated_large with caches, which adapt it to the document that it is reading."""

from ml_collections import ConfigDict

import snmjax


def get_config() -> ConfigDict:
  config = snmjax.get_config("gated_large")
  # The document holds the current line, so its caches take the place of the line's.
  kept = [row for row in config.tables.splitlines() if ": line" not in row]
  config.tables = (
    "\n".join(kept)
    + """
    (): cache 30 200 2000;  (1): cache 200 3000;  (1,2): cache 500 10000
    (1,2,3): cache 3000;  (1@50): cache 500;  ()>800: cache 200
    ()|class: cache 30 150 1500
  """
  )
  return config
