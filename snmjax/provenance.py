"""Identifies the installed code, so that work which other code did is not reused."""

import functools
import pathlib

import xxhash

_PACKAGE = pathlib.Path(__file__).parent


@functools.cache
def code_digest() -> str:
  """Returns a digest of the source. Configs are known by their values instead."""
  digest = xxhash.xxh3_64()
  for path in sorted(_PACKAGE.rglob("*.py")):
    if not path.is_relative_to(_PACKAGE / "configs"):
      digest.update(path.read_bytes())
  return digest.hexdigest()
