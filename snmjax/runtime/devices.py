"""Shares a jitted step among all of JAX's devices.

A step is written for one device. Handing it a batch that is split across several makes
XLA run it on each and add up the gradients, so the result is the same up to rounding.
"""

import contextlib
import functools
import threading
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_lock = threading.Lock()


@functools.cache
def mesh() -> Mesh:
  return Mesh(np.array(jax.local_devices()), ("batch",))


def count() -> int:
  return mesh().size


def turn() -> contextlib.AbstractContextManager:
  """Lets one thread at a time run a split step, since two could deadlock."""
  return _lock if count() > 1 else contextlib.nullcontext()


def divisible(length: Any) -> Any:
  """Rounds a length up so that the devices can share it evenly."""
  return -(-length // count()) * count()


def split(tree: Any, axis: int = 0) -> Any:
  """Cuts each array along an axis, one part a device. Uneven ones go whole to all."""
  devices = mesh()
  if devices.size == 1:
    return tree

  def place(array: Any) -> jax.Array:
    is_even = np.ndim(array) > axis and np.shape(array)[axis] % devices.size == 0
    spec = PartitionSpec(*[None] * axis, "batch") if is_even else PartitionSpec()
    return jax.device_put(array, NamedSharding(devices, spec))

  return jax.tree.map(place, tree)
