"""Compiles with numba. Importing it takes 0.2 s, which a cached routine never pays."""

import contextlib
import pickle
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, compiler, registry, serialize, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from snmjax.host import arguments, code_cache, instructions

ENTRY = "entry"


class _KernelCache(caching.NullCache):
  """numba's own cache misses an edit to a helper, and fails on a damaged file."""

  def __init__(self, function: Any) -> None:
    self._function = function

  def load_overload(self, signature: Any, context: Any) -> Any:
    if code := code_cache.read(code_cache.key(self._function, signature)):
      # This leans on numba's internals, and spares 0.3 s. Compiling always works.
      with contextlib.suppress(Exception):
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))
    return None

  def save_overload(self, signature: Any, result: Any) -> None:
    if not result.library.has_dynamic_globals:
      code = serialize.dumps(result._reduce())
      code_cache.write(code_cache.key(self._function, signature), code)


def kernel(function: Any) -> Any:
  compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
  compiled._cache = _KernelCache(function)
  return compiled


def inlined(function: Any) -> Any:
  options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
  return numba.njit(function, forceinline=True, error_model="numpy", **options)


def instruction_type(name: str) -> Any:
  (context := registry.cpu_target.typing_context).refresh()
  return context.resolve_value_type(getattr(instructions, name))


def _numba_type(kind: Any) -> Any:
  if kind in (int, bool, float):
    return types.float64 if kind is float else types.int64
  if isinstance(kind, arguments.Pointee):
    item = numba.from_dtype(np.dtype(kind.dtype))
    return types.Array(item, kind.axes, "C") if kind.axes else types.CPointer(item)
  fields = list(map(_numba_type, arguments.kinds_of(kind)))
  return types.BaseTuple.from_types(fields, kind)


def _entry(called: Any, takes_block: bool, fixed: dict[int, int]) -> str:
  """Returns the assembly of a C function that calls a numba function.

  numba's own takes places for its result and for an exception, and then each word.
  """
  result, exception, *kinds = (str(value.type) for value in called.arguments)
  passed = [f"{kind} %a{i}" for i, kind in enumerate(kinds)]
  lines = [
    f"define i64 @{ENTRY}({'i64* %block' if takes_block else ', '.join(passed)}) {{"
  ]
  for i, kind in enumerate(kinds if takes_block else ()):
    lines += [
      f"%word{i} = getelementptr i64, i64* %block, i64 {i}",
      f"%typed{i} = bitcast i64* %word{i} to {_pointer(kind)}",
      f"%a{i} = load {kind}, {_pointer(kind)} %typed{i}",
    ]
  for i, value in fixed.items():
    passed[i] = f"i64 {value}"
  passed = [f"{result} %result", f"{exception} %exception", *passed]
  return "\n".join(
    [
      *lines,
      "%slot = alloca i64",
      f"%result = bitcast i64* %slot to {result}",
      f"%exception = bitcast i64* %slot to {exception}",
      f'call i32 @"{called.name}"({", ".join(passed)}) noinline',
      "%value = load i64, i64* %slot",
      "ret i64 %value }",
    ]
  )


def _pointer(kind: str) -> str:
  return kind if kind == "ptr" else f"{kind}*"


@contextlib.contextmanager
def _without_added_branches() -> Iterator[None]:
  """On x86, LLVM turns selects into branches, which look-ups then mispredict."""

  def convert(is_on: bool) -> None:
    if llvm.get_process_triple().startswith("x86_64"):
      llvm.set_option("", f"-x86-cmov-converter={is_on:d}")

  convert(False)
  try:
    yield
  finally:
    convert(True)


def object_code(
  compiled: Any, takes_block: bool, fixed: dict[int, int], machine: Any
) -> bytes:
  """Returns an object file with one C function, ENTRY, that needs nothing of numba."""
  signature = tuple(map(_numba_type, arguments.kinds_of(compiled.py_func)))
  with global_compiler_lock:
    compiled.compile(signature)
    assembly = compiled.inspect_llvm(signature)
    name = compiled.overloads[signature].fndesc.llvm_func_name
    called = llvm.parse_assembly(assembly).get_function(name)
    module = llvm.parse_assembly(f"{assembly}\n{_entry(called, takes_block, fixed)}")
    for value in (*module.functions, *module.global_variables):
      assert not value.name.startswith(("numba_", "NRT_")), f"{name} needs {value.name}"
      if value.name != ENTRY and not value.is_declaration:
        value.linkage = "internal"
    if fixed:
      builder = llvm.create_pass_builder(
        machine, llvm.create_pipeline_tuning_options(2)
      )
      builder.getModulePassManager().run(module, builder)
    with _without_added_branches():
      return machine.emit_object(module)
