"""Dataclasses that JAX can take apart, and their way onto a device."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from snmjax.errors import Error
from snmjax.host import memory

_Kind = TypeVar("_Kind")
_LINE = 64  # A CPU device uses an array that is aligned to this many bytes in place.


def static(**options: Any) -> Any:
  """Marks a hashable field that shapes the program, and is not one of its arguments."""
  return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: type[_Kind]) -> type[_Kind]:
  """Makes a class a frozen dataclass whose fields are JAX's leaves, unless `static`."""
  frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(kind)
  return jax.tree_util.register_dataclass(frozen)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
  """Returns an array that a CPU device will not copy. It keeps NumPy's huge pages."""
  size = int(np.prod(shape)) * np.dtype(dtype).itemsize
  byte_B = np.empty(size + _LINE, np.uint8)
  return byte_B[-byte_B.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


def joined(parts: list[np.ndarray]) -> np.ndarray:
  """Puts the values of some tables end to end, as `Tables` numbers them."""
  shape = sum(map(len, parts)), *parts[0].shape[1:]
  return np.concatenate(parts, out=empty(shape, np.result_type(*parts)))


def room() -> int:
  """Returns the bytes that are free on the default device."""
  stats = jax.local_devices()[0].memory_stats() or {}
  if "bytes_limit" not in stats:
    return memory.available()
  return stats["bytes_limit"] - stats.get("bytes_in_use", 0)


def require_room(size: int, longest: int) -> None:
  """Refuses `size` bytes that a device cannot hold, or an array too long for int32."""
  remedy = "Make it smaller with `snmjax prune`, or score it on the host."
  if longest >= 2**31:
    raise Error(
      f"This model has {longest:,} entries in one array, and JAX's 32-bit indices "
      f"reach {2**31 - 1:,}. {remedy}"
    )
  if size > (free := room()):
    raise Error(
      f"This model's tables need at least {memory.shown(size)} on each device, and "
      f"{jax.local_devices()[0]} has {memory.shown(free)} free. {remedy}"
    )


def on_device(tree: Any) -> Any:
  """Moves a tree of host arrays to the default device, in at most 32 bits."""

  def narrowed(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.itemsize < 8:
      return array
    return array.astype(np.int32 if array.dtype.kind in "iu" else np.float32)

  leaves = jax.tree.leaves(tree := jax.tree.map(narrowed, tree))
  is_copied = jax.default_backend() != "cpu"
  size = sum(leaf.nbytes for leaf in leaves if is_copied or leaf.ctypes.data % _LINE)
  require_room(size, max((leaf.size for leaf in leaves), default=0))
  return jax.device_put(tree)
