"""The files that a folder or a glob stands for, here or at a URL."""

import glob
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from snmjax.errors import Error
from snmjax.files import remote

_WILDCARD = re.compile(r"[*?[]")
# Besides dot files: what Spark, Hadoop and file managers leave beside data.
_HIDDEN = re.compile(
  r"\..*|_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|_temporary|__MACOSX"
  r"|Thumbs\.db|desktop\.ini"
)


class Found(NamedTuple):
  """A file, and its name within the folder, or within a glob's fixed part."""

  path: str
  relative: str
  is_named: bool = False  # Whether the user named this very file.


def named(path: str | os.PathLike) -> Found:
  """Returns one readable file, pipe or "-"."""
  remote.check_readable(path)
  path = os.fspath(path)
  inner = path.partition("?")[0] if _is_web(path) else path.partition("::")[0]
  return Found(path, os.path.basename(inner) or "index", is_named=True)


def expand(path: str | os.PathLike) -> list[Found]:
  """Returns the readable files that a path means, in sorted order."""
  found = _at_url(str(path)) if remote.is_url(path) else _on_disk(os.fspath(path))
  if found is None:
    return [named(path)]
  if not found:
    raise Error(f"{path}: no such file, or only hidden ones. Check the path.")
  return sorted(found, key=lambda file: file.relative)


def matches_any(pattern: str) -> bool:
  return bool(_WILDCARD.search(pattern) and any(glob.iglob(pattern, recursive=True)))


def _is_web(path: str) -> bool:
  return re.search(r"(^|::)https?://", path, re.IGNORECASE) is not None


def _is_shown(relative: str) -> bool:
  return not any(map(_HIDDEN.fullmatch, re.split(r"[/\\]", relative)))


def _fixed_part(pattern: str) -> str:
  return os.path.dirname(_WILDCARD.split(pattern)[0])


def _on_disk(path: str) -> list[Found] | None:
  if os.path.isdir(path):
    root, matches = path, [path]
  elif not os.path.lexists(path) and _WILDCARD.search(path):
    root, matches = _fixed_part(path), glob.glob(path, recursive=True)
    if not matches and " " in path:  # It is more likely a sentence.
      return None
  else:
    return None
  files = {file for match in matches for file in _walk(match, frozenset())}
  if "**" in path:  # Python's glob goes round a circle of links many times.
    by_length = sorted(files, key=lambda file: (len(file), file), reverse=True)
    places = (os.path.split(file) for file in by_length)
    files = {
      *{(os.path.realpath(d), n): os.path.join(d, n) for d, n in places}.values()
    }
  found = [Found(file, os.path.relpath(file, root or os.curdir)) for file in files]
  found = [file for file in found if _is_shown(file.relative)]
  for file in found:
    remote.check_readable(file.path)
  return found


def _walk(path: str, above: frozenset[str]) -> Iterator[str]:
  """Follows links, as a downloaded data set is made of them, but not in a circle."""
  if not os.path.isdir(path):
    yield path
  elif (real := os.path.realpath(path)) not in above:
    try:
      names = os.listdir(path)
    except OSError as error:
      raise Error(f"{path}: {error.strerror}. Make the folder readable.") from error
    for name in filter(_is_shown, names):
      yield from _walk(os.path.join(path, name), above | {real})


def _at_url(url: str) -> list[Found] | None:
  if _is_web(url):  # A web server lists nothing, and ? opens its query.
    return None
  scheme, _, rest = url.partition("://")
  rest, link, outer = rest.partition("::")  # As in zip://*.txt::s3://bucket/a.zip.
  is_pattern = _WILDCARD.search(rest) is not None
  if (files := remote.listing(url, is_pattern)) is None:
    return None
  root = _fixed_part(rest) if is_pattern else rest.rstrip("/")
  inner_root = remote.resolve(f"{scheme}://{root}{link}{outer}")[1]
  names = [file.removeprefix(inner_root).lstrip("/") for file in files]
  start = f"{scheme}://{root}{'/' * bool(root)}"
  return [
    Found(f"{start}{name}{link}{outer}", name)
    for name in names
    if _is_shown(name) and name and not name.endswith("/")
  ]
