"""Compiled host loops, and the machine instructions that they need.

A `kernel` may allocate and return arrays, and runs through numba. A `routine` may not,
and in exchange runs without numba once it is cached, and can be called by other machine
code. Scoring is made of routines, so it starts at once.
"""

import array
import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm

from snmjax.host import arguments, code_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])
# An integer in compiled code, where NumPy's types and Python's mix freely.
Int = Any

_lock = threading.RLock()
_TAKES_BLOCK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_METH_FASTCALL = 0x80


def _compiler() -> Any:
  from snmjax.host import compiler

  return compiler


class _Lazy:
  """A function that numba first sees when it is called, or compiled into another."""

  def __init__(self, function: Any, is_kernel: bool) -> None:
    functools.update_wrapper(self, function)  # type: ignore[arg-type]
    self._function, self._is_kernel, self._made = function, is_kernel, list[Any]()

  @property
  def dispatcher(self) -> Any:
    if not self._made:
      make = _compiler().kernel if self._is_kernel else _compiler().inlined
      self._made.append(make(self._function))
    return self._made[0]

  @property
  def _numba_type_(self) -> Any:
    return self.dispatcher._numba_type_

  def __call__(self, *given: Any) -> Any:
    assert self._is_kernel, "An inlined function runs only inside compiled code."
    return self.dispatcher(*given)

  def __reduce__(self) -> str:
    return self._function.__qualname__


def kernel(function: _Function) -> _Function:
  """Compiles a loop, caches it on disk, and runs it without the GIL."""
  return cast(_Function, _Lazy(function, is_kernel=True))


def inlined(function: _Function) -> _Function:
  """Compiles a step of an inner loop. It cannot allocate or return an array.

  In exchange it keeps no reference counts, whose atomic updates cost 10 ns a call.
  """
  return cast(_Function, _Lazy(function, is_kernel=False))


def _machine() -> Any:
  llvm.initialize_native_target()
  llvm.initialize_native_asmprinter()
  target = llvm.Target.from_triple(llvm.get_process_triple())
  return target.create_target_machine(*code_cache.processor(), jit=True)


class Routine(_Lazy):
  """A loop over `arguments`, that returns an int or nothing, and raises nothing."""

  def __init__(self, function: Any, takes_block: bool = True) -> None:
    super().__init__(function, is_kernel=False)
    self._takes_block = takes_block
    self._fixed = [
      i for i, is_fixed in enumerate(arguments.fixed_words(function)) if is_fixed
    ]
    self._variants: dict[tuple[int, ...], Any] = {}

  def code(self, words: Sequence[int] = ()) -> tuple[int, Callable[[int], int]]:
    """Returns the machine code for some arguments, as an address and a function."""
    variant = tuple([words[place] for place in self._fixed])
    if variant not in self._variants:
      with _lock:
        if variant not in self._variants:
          address = self._load(dict(zip(self._fixed, variant, strict=True)))
          self._variants[variant] = address, _TAKES_BLOCK(address)
    return self._variants[variant]

  def _load(self, fixed: dict[int, int]) -> int:
    kinds = map(arguments.spelled, arguments.kinds_of(self._function))
    name = code_cache.key(self._function, [self._takes_block, fixed, *kinds])
    machine = _machine()
    if (code := code_cache.read(name)) is None:
      given = self.dispatcher, self._takes_block, fixed, machine
      code_cache.write(name, code := _compiler().object_code(*given))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address("entry")
    engine.detach()  # The code must last as long as any thread may run it.
    return address

  def bind(self, *given: Any) -> "Bound":
    return Bound(self, arguments.laid(self._function, given))

  def __call__(self, *given: Any) -> int:
    return self.bind(*given)()


class Bound:
  """A routine and its arguments, as two addresses that `call_routine` takes."""

  __slots__ = "_enter", "_laid", "_routine", "_words", "address", "block"

  def __init__(self, routine: Routine, laid: arguments.Laid) -> None:
    self._routine, self._laid, self._words = routine, laid, array.array("q", laid.words)
    self.address, self._enter = routine.code(laid.words)
    self.block = self._words.buffer_info()[0]

  def __call__(self) -> int:
    """Runs it without the GIL."""
    return self._enter(self.block)


def routine(function: Callable[..., Any]) -> Routine:
  return Routine(function)


class Builtin(Routine):
  """A routine that Python calls as it does a C function: quickly, with the GIL.

  It takes the object that it is bound to, a pointer to its arguments, and their number.
  """

  def __init__(self, function: Any) -> None:
    super().__init__(function, takes_block=False)
    self._name = ctypes.create_string_buffer(function.__name__.encode())
    self._definition = (ctypes.c_int64 * 4)(
      ctypes.addressof(self._name), 0, _METH_FASTCALL
    )

  def bound_to(self, own: object) -> Callable[..., Any]:
    self._definition[1], _ = self.code()
    kinds = ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    make = ctypes.PYFUNCTYPE(*kinds)(("PyCFunction_NewEx", ctypes.pythonapi))
    return make(self._definition, own, None)


class _Instruction:
  def __init__(self, name: str) -> None:
    self._name = name

  @property
  def _numba_type_(self) -> Any:
    return _compiler().instruction_type(self._name)


# prefetch(array, i) starts loading array[i] into the cache. Any i is safe.
prefetch: Any = _Instruction("prefetch")
# load_eight(bytes, i) reads bytes[i : i + 8] as one little-endian integer.
load_eight: Any = _Instruction("load_eight")
# store_eight(bytes, i, uint64) writes them.
store_eight: Any = _Instruction("store_eight")
# shifted(pointer, i) points i items further on.
shifted: Any = _Instruction("shifted")
# pointer_at(address, dtype) and address_of(pointer) convert between the two.
pointer_at: Any = _Instruction("pointer_at")
address_of: Any = _Instruction("address_of")
# on_stack(8) points at that many unset int64s, which last until the function returns.
on_stack: Any = _Instruction("on_stack")
# as_float(int32) and as_bits(float32) read the same bits as the other type.
as_float: Any = _Instruction("as_float")
as_bits: Any = _Instruction("as_bits")
# count_ones(int64) counts the bits that are set.
count_ones: Any = _Instruction("count_ones")
# count_at_most(int32s, most, lanes) counts those of 16 values that are at most `most`,
# and whose bit is set in `lanes`.
count_at_most: Any = _Instruction("count_at_most")
# call_routine(address, block) runs a `Bound`.
call_routine: Any = _Instruction("call_routine")
# call_python("PyFloat_FromDouble", (1.0,)) calls CPython's C API, from a `Builtin`.
call_python: Any = _Instruction("call_python")
# multiply_add(x, y, z) is x y + z in float32, rounded as `multiply_block` rounds it.
multiply_add: Any = _Instruction("multiply_add")
# multiply_block(weight, I, x, stride, least, out) sets 6 rows by 16 columns of `out` to
# max(W x + b, least). `weight` is W transposed, I x 6, and then b. The rows of x
# and of `out` are `stride` apart.
multiply_block: Any = _Instruction("multiply_block")
