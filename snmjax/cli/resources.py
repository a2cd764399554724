"""The flags for memory, disk and clusters."""

import os
from typing import Any

from absl import flags

from snmjax.cli import options
from snmjax.scale import remote
from snmjax.scale.resources import Resources


def define_cluster(values: flags.FlagValues) -> None:
  options.string(
    values,
    "cluster",
    "local, to start a Dask cluster on loopback, or a scheduler's address.",
  )
  options.string(
    values, "shared_dir", "A folder or URL that all workers share, if not --temp_dir."
  )
  options.string(values, "temp_dir", "Where temporary files go, if not in $TMPDIR.")


def define(values: flags.FlagValues) -> None:
  options.string(
    values, "memory", "A budget such as 2G or 50%. Default: 70% of what is available."
  )
  define_cluster(values)
  flags.DEFINE_bool(
    "check_disk",
    True,
    "Refuse a run that is likely to fill the disk.",
    flag_values=values,
  )
  flags.DEFINE_float(
    "checkpoint_after",
    Resources.checkpoint_after,
    "Seconds after which every stage is saved, for resuming after a kill.",
    flag_values=values,
  )


def from_flags(values: flags.FlagValues, out: str | None = None) -> Resources:
  """Returns what the flags ask for. A run with an `out` can be resumed."""
  names = (
    "memory",
    "temp_dir",
    "cluster",
    "shared_dir",
    "check_disk",
    "checkpoint_after",
  )
  given: dict[str, Any] = {name: values[name].value for name in names if name in values}
  job = out if out is None or remote.is_url(out) else os.path.abspath(out)
  return Resources(**given, job=job, out=out)
