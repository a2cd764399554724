"""The one registry of model families and of the gated SNM's kinds of channel.

An extension comes in as a value, by `register`, or as a reference that is imported on
first use, by `offer`. Entry points and snmjax's own extensions take the second way. A
model file holds only the names in this registry, and so never names code to import.
"""

import dataclasses
import functools
import pkgutil
import re
import threading
from collections.abc import Mapping
from typing import ClassVar, TypeVar

from snmjax.errors import Error, MissingExtension

FAMILIES, CHANNELS = "snmjax.families", "snmjax.channels"  # Groups of entry points.


@dataclasses.dataclass(frozen=True)
class Extension:
  """What families and kinds of channel have in common.

  Attributes:
    name: Letters, digits and underscores.
    stored: The dataclasses that its models are made of, by their names in a file. The
      names and the fields are its file format, so give a new field a default.
  """

  group: ClassVar[str]
  name: str
  stored: Mapping[str, type]


_Kind = TypeVar("_Kind", bound=Extension)

_lock = threading.RLock()
_offered: dict[str, tuple[str, str]] = {}  # By name: the group and the reference.
_registered: dict[str, Extension] = {}
_owners: dict[type, tuple[Extension, str]] = {}


def offer(group: str, name: str, reference: str) -> None:
  """Names an extension as "module:attribute", to be imported when it is needed."""
  _offered.setdefault(name, (group, reference))


def register(extension: _Kind) -> _Kind:
  """Makes a `Family` or a `ChannelKind` known to this process, and returns it.

  Registering a name again replaces it, as when a notebook's cell is run twice.
  """
  if not isinstance(extension, Extension):
    raise Error(f"Cannot register {extension!r:.60}. Give a Family or a ChannelKind.")
  name = extension.name
  if not re.fullmatch(r"\w+", name, re.ASCII):
    raise Error(f"Cannot register {name!r}. Name it with letters, digits and _.")
  if name in _offered and _imported(name) is not extension:
    raise Error(f"The name {name} is taken by {_offered[name][1]}. Choose another.")
  for short, kind in extension.stored.items():
    if not dataclasses.is_dataclass(kind):
      raise Error(f"{name} cannot store {kind!r} as {short}. Make it a dataclass.")
  with _lock:
    _registered[name] = extension
    for short, kind in extension.stored.items():
      # A class that two extensions list is saved under the first one's name.
      if _owners.get(kind, (extension,))[0].name == name:
        _owners[kind] = extension, short
  return extension


@functools.cache
def _offer_entry_points() -> None:
  from importlib import metadata  # Slow, and our own families do without it.

  for group in FAMILIES, CHANNELS:
    for point in metadata.entry_points(group=group):
      offer(group, point.name, point.value)


def _imported(name: str) -> Extension:
  reference = _offered[name][1]
  try:
    found = pkgutil.resolve_name(reference)
  except Exception as error:
    raise MissingExtension(
      f"{name} is installed as {reference}, which cannot be imported ({error!r:.200}). "
      "Repair or reinstall its package."
    ) from error
  if not isinstance(found, Extension) or found.name != name:
    raise MissingExtension(f"{reference} must be a Family or ChannelKind named {name}.")
  return found


def find(name: str, kind: type[_Kind]) -> _Kind | None:
  """Returns the extension of this name and kind, if there is one."""
  if name not in _registered:
    if name not in _offered:
      _offer_entry_points()
    if name in _offered:
      register(_imported(name))
  found = _registered.get(name)
  return found if isinstance(found, kind) else None


def names(kind: type[Extension]) -> list[str]:
  _offer_entry_points()
  offered = {name for name, (group, _) in _offered.items() if group == kind.group}
  return sorted(offered | {e.name for e in _registered.values() if isinstance(e, kind)})


def owner(kind: type) -> tuple[Extension, str] | None:
  """Returns the extension that stores a class, and its name for the class."""
  if kind not in _owners:
    _offer_entry_points()
    package = kind.__module__.partition(".")[0]
    for name, (_, reference) in list(_offered.items()):
      if kind not in _owners and re.split("[.:]", reference)[0] == package:
        find(name, Extension)
  return _owners.get(kind)
