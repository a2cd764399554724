"""How a routine's arguments are laid out in memory: as a block of 64-bit words.

Its annotations give their types: int, float, a pointer, an array, or a NamedTuple of
these. A pointer is indexed like an array, but has no length and no negative indices,
which makes it quicker to compile and to run.
"""

import ctypes
import functools
import struct
import typing
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np


class Pointee(NamedTuple):
  """What an argument points at. With `axes`, it is passed as a whole array."""

  dtype: Any
  axes: int = 0


U8 = Annotated[Any, Pointee(np.uint8)]
I32 = Annotated[Any, Pointee(np.int32)]
U32 = Annotated[Any, Pointee(np.uint32)]
I64 = Annotated[Any, Pointee(np.int64)]
U64 = Annotated[Any, Pointee(np.uint64)]
F32 = Annotated[Any, Pointee(np.float32)]
F64 = Annotated[Any, Pointee(np.float64)]
# An int that is compiled in, so that branches on it vanish. Each value costs a compile.
Fixed = Annotated[int, bool]


class Laid(NamedTuple):
  """Some values as words, and the values, which must outlive the words' use."""

  words: list[int]
  values: Any


def without_addresses(holder: object) -> dict[str, Any]:
  """Returns an object's state to pickle. Addresses mean nothing in another process."""
  return {name: v for name, v in vars(holder).items() if not isinstance(v, Laid)}


@functools.cache
def kinds_of(annotated: Any) -> tuple[Any, ...]:
  """Returns the types of a function's arguments, or of a NamedTuple's fields."""
  hints = dict(annotated.__annotations__)
  hints.pop("return", None)
  return tuple(
    hint.__metadata__[0] if typing.get_origin(hint) is Annotated else hint
    for hint in hints.values()
  )


def spelled(kind: Any) -> str:
  """Returns a type as text that changes whenever its layout does."""
  if isinstance(kind, type) and issubclass(kind, tuple):
    return f"{kind._fields}{list(map(spelled, kinds_of(kind)))}"  # type: ignore[attr-defined]
  return repr(kind)


def fixed_words(kind: Any) -> list[bool]:
  """Returns whether each word of a function's arguments, or of a type, is `Fixed`."""
  if type(kind) is Pointee:
    return [False] * (5 + 2 * kind.axes if kind.axes else 1)
  if kind in (int, float, bool):
    return [kind is bool]
  return [word for field in kinds_of(kind) for word in fixed_words(field)]


def laid(annotated: Any, values: Sequence[Any]) -> Laid:
  """Lays out a function's arguments, or a NamedTuple. A pointer may be None."""
  words: list[int] = []
  for kind, value in zip(kinds_of(annotated), values, strict=True):
    if kind is int or kind is bool:
      words.append(int(value))
    elif kind is float:
      words += struct.unpack("q", struct.pack("d", value))
    elif type(kind) is not Pointee:
      words += (value if type(value) is Laid else laid(kind, value)).words
    elif value is None:
      words.append(0)
    elif value.dtype != kind.dtype or not value.flags.c_contiguous:
      raise TypeError(f"{annotated.__name__} takes contiguous {kind}: {value!r:.80}")
    elif kind.axes:  # As numba lays an array out. It has no owner and no parent.
      words += 0, 0, value.size, value.itemsize, _address(value)
      words += *value.shape, *value.strides
    else:
      words.append(_address(value))
  return Laid(words, values)


def _address(array: np.ndarray) -> int:
  """Reads the first field of NumPy's C struct, in a fifth of `ctypes.data`'s time."""
  return ctypes.c_int64.from_address(id(array) + object.__basicsize__).value
