"""Compiled host loops, and the machine instructions that they need."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching, cgutils, types
from numba.core.runtime import rtsys
from numba.extending import intrinsic
from numba.np import arrayobj

from snmjax import progress

_Function = TypeVar("_Function", bound=Callable[..., Any])
# An integer in compiled code, where NumPy's types and Python's mix freely.
Int = Any
_BYTE_POINTER = ir.IntType(8).as_pointer()


class _QuickCache(caching.FunctionCache):
  """Loads machine code without first importing numba's whole compiler: 0.3 s a run."""

  def load_overload(self, signature: Any, context: Any) -> Any:
    try:
      rtsys.initialize(context)
      found = self._load_overload(signature, context)
    except Exception:  # This leans on numba's internals; its own way always works.
      found = super().load_overload(signature, context)
    if found is None:
      _announce_compiling()
    return found


@functools.cache
def _announce_compiling() -> None:
  if sys.stderr and sys.stderr.isatty():
    progress.log.info("Compiling loops for this machine. Later runs skip this.")


def kernel(function: _Function) -> _Function:
  """Compiles a loop, caches it on disk, and runs it without the GIL."""
  compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
  with contextlib.suppress(RuntimeError):  # No cache folder is writable.
    compiled._cache = _QuickCache(function)
  return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
  """Compiles a step of a kernel's inner loop. It cannot allocate or return an array.

  In exchange it keeps no reference counts, whose atomic updates cost 10 ns a call.
  """
  compile_step: Any = numba.njit
  return compile_step(forceinline=True, error_model="numpy", _nrt=False)(function)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
  array = context.make_array(signature.args[0])(context, builder, arguments[0])
  return builder.gep(array.data, [arguments[1]])


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
  def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    int32 = ir.IntType(32)
    prototype = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, int32, int32, int32])
    hint = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    address = _address(context, builder, signature, arguments)
    read, keep, data = int32(0), int32(2), int32(1)
    builder.call(hint, [builder.bitcast(address, _BYTE_POINTER), read, keep, data])
    return context.get_dummy_value()

  return types.void(array, types.intp), generate


@intrinsic
def _load_eight(typing_context: Any, array: Any, index: Any) -> Any:
  def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

  return types.uint64(array, types.intp), generate


@intrinsic
def _array_at(typing_context: Any, address: Any, shape: Any, dtype: Any) -> Any:
  array_type = types.Array(dtype.instance_type, len(shape), "C")

  def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(array_type)(context, builder)
    size = context.get_constant(types.intp, array_type.dtype.bitwidth // 8)
    strides = [size]
    for length in cgutils.unpack_tuple(builder, arguments[1])[:0:-1]:
      strides.insert(0, builder.mul(length, strides[0]))
    data = builder.inttoptr(arguments[0], array.data.type)
    arrayobj.populate_array(array, data, arguments[1], strides, size, meminfo=None)
    return array._getvalue()

  return array_type(address, types.UniTuple(types.intp, len(shape)), dtype), generate


# array_at(address, shape, dtype) is an array that owns nothing.
array_at: Any = _array_at
# prefetch(array, i) starts loading array[i] into the cache. Any i is safe.
prefetch: Any = _prefetch
# load_eight(bytes, i) reads bytes[i : i + 8] as one little-endian integer.
load_eight: Any = _load_eight
