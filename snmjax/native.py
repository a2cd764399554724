"""Compiled host loops, and the machine instructions that they need."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_Function = TypeVar("_Function", bound=Callable[..., Any])
_BYTE_POINTER = ir.IntType(8).as_pointer()


def kernel(function: _Function) -> _Function:
  """Compiles a loop, caches it on disk, and runs it without the GIL.

  numba notices edits to a kernel's own file only. After changing a kernel that other
  files call, delete the __pycache__ folders.
  """
  try:
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
  except RuntimeError:  # No cache folder is writable.
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
  return cast(_Function, compiled)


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
    read, keep, data = int32(0), int32(3), int32(1)
    builder.call(hint, [builder.bitcast(address, _BYTE_POINTER), read, keep, data])
    return context.get_dummy_value()

  return types.void(array, types.intp), generate


@intrinsic
def _load_eight(typing_context: Any, array: Any, index: Any) -> Any:
  def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

  return types.uint64(array, types.intp), generate


# prefetch(array, i) starts loading array[i] into the cache. Any i is safe.
prefetch: Callable[[Any, Any], None] = _prefetch
# load_eight(bytes, i) reads bytes[i : i + 8] as one little-endian integer.
load_eight: Callable[[Any, Any], Any] = _load_eight
