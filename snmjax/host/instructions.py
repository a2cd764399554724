"""Machine instructions that numba lacks. `native` says what each does."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_I32, _I64, _F32 = ir.IntType(32), ir.IntType(64), ir.FloatType()
_BYTES = ir.IntType(8).as_pointer()
_ROWS, _LANES = 6, 16  # As many sums as AVX2 has registers for.
_VECTOR = ir.VectorType(_F32, _LANES)


def _simple(signature: Any, emit: Callable[..., Any]) -> Any:
  """Types an instruction that is emit(builder, *arguments), with arrays as pointers."""

  def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    values = [
      context.make_array(kind)(context, builder, value).data
      if isinstance(kind, types.Buffer)
      else value
      for kind, value in zip(signature.args, given, strict=True)
    ]
    result = emit(builder, *values)
    return context.get_dummy_value() if signature.return_type is types.void else result

  return signature, generate


def _spread(builder: Any, value: Any, lanes: int = _LANES) -> Any:
  first = builder.insert_element(
    ir.VectorType(value.type, lanes)(ir.Undefined), value, _I32(0)
  )
  return builder.shuffle_vector(first, first, ir.VectorType(_I32, lanes)(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
  prototype = ir.FunctionType(result, [value.type for value in values])
  function = cgutils.get_or_insert_function(builder.module, prototype, name)
  return builder.call(function, values)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
  def emit(builder: Any, data: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(data, [index]), _BYTES)
    read, keep, is_data = _I32(0), _I32(3), _I32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, read, keep, is_data)

  return _simple(types.void(array, types.intp), emit)


@intrinsic
def load_eight(_: Any, array: Any, index: Any) -> Any:
  def emit(builder: Any, data: Any, index: Any) -> Any:
    address = builder.bitcast(builder.gep(data, [index]), _I64.as_pointer())
    return builder.load(address, align=1)

  return _simple(types.uint64(array, types.intp), emit)


@intrinsic
def store_eight(_: Any, array: Any, index: Any, value: Any) -> Any:
  def emit(builder: Any, data: Any, index: Any, value: Any) -> None:
    address = builder.bitcast(builder.gep(data, [index]), _I64.as_pointer())
    builder.store(value, address, align=1)

  return _simple(types.void(array, types.intp, types.uint64), emit)


@intrinsic
def shifted(_: Any, pointer: Any, count: Any) -> Any:
  return _simple(pointer(pointer, types.intp), lambda b, p, n: b.gep(p, [n]))


@intrinsic
def pointer_at(_: Any, address: Any, dtype: Any) -> Any:
  def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.inttoptr(given[0], context.get_value_type(signature.return_type))

  return types.CPointer(dtype.instance_type)(types.int64, dtype), generate


@intrinsic(prefer_literal=True)
def on_stack(_: Any, count: Any) -> Any:
  def emit(builder: Any, _: Any) -> Any:
    return cgutils.alloca_once(builder, _I64, size=count.literal_value)

  is_fixed = isinstance(count, types.IntegerLiteral)
  return _simple(types.CPointer(types.int64)(count), emit) if is_fixed else None


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
  return _simple(types.int64(pointer), lambda b, p: b.ptrtoint(p, _I64))


@intrinsic
def as_float(_: Any, bits: Any) -> Any:
  return _simple(types.float32(types.int32), lambda b, x: b.bitcast(x, _F32))


@intrinsic
def as_bits(_: Any, value: Any) -> Any:
  return _simple(types.int32(types.float32), lambda b, x: b.bitcast(x, _I32))


@intrinsic
def multiply_add(_: Any, x: Any, y: Any, z: Any) -> Any:
  signature = types.float32(*[types.float32] * 3)
  return _simple(signature, lambda b, *xyz: _call(b, "llvm.fmuladd.f32", _F32, *xyz))


@intrinsic
def count_ones(_: Any, bits: Any) -> Any:
  return _simple(types.int64(types.int64), lambda b, x: b.ctpop(x))


@intrinsic
def count_at_most(_: Any, values: Any, most: Any, lanes: Any) -> Any:
  def emit(builder: Any, values: Any, most: Any, lanes: Any) -> Any:
    vector = builder.bitcast(values, ir.VectorType(_I32, 16).as_pointer())
    holds = builder.icmp_signed(
      "<=", builder.load(vector, align=4), _spread(builder, most, 16)
    )
    return builder.ctpop(
      builder.and_(builder.zext(builder.bitcast(holds, ir.IntType(16)), _I64), lanes)
    )

  return _simple(types.int64(values, types.int32, types.int64), emit)


@intrinsic
def call_routine(_: Any, address: Any, block: Any) -> Any:
  def emit(builder: Any, address: Any, block: Any) -> Any:
    prototype = ir.FunctionType(_I64, [_I64]).as_pointer()
    return builder.call(builder.inttoptr(address, prototype), [block])

  return _simple(types.int64(types.int64, types.int64), emit)


@intrinsic(prefer_literal=True)
def call_python(_: Any, name: Any, given: Any) -> Any:
  if not isinstance(name, types.StringLiteral):
    return None

  def emit(builder: Any, _: Any, given: Any) -> Any:
    values = cgutils.unpack_tuple(builder, given)
    return _call(builder, name.literal_value, _I64, *values)

  return _simple(types.int64(name, given), emit)


@intrinsic
def multiply_block(
  _: Any, weight: Any, count: Any, x: Any, stride: Any, least: Any, out: Any
) -> Any:
  def emit(builder: Any, *values: Any) -> None:
    weight, count, x, stride, least, out = values

    def weights(i: Any) -> list[Any]:
      row = builder.gep(weight, [builder.mul(i, _I64(_ROWS))])
      return [
        _spread(builder, builder.load(builder.gep(row, [_I64(k)])))
        for k in range(_ROWS)
      ]

    def lanes(matrix: Any, i: Any) -> Any:
      row = builder.gep(matrix, [builder.mul(i, stride)])
      return builder.bitcast(row, _VECTOR.as_pointer())

    sums = [cgutils.alloca_once_value(builder, bias) for bias in weights(count)]
    with cgutils.for_range(builder, count) as loop:
      value = builder.load(lanes(x, loop.index), align=4)
      for total, factor in zip(sums, weights(loop.index), strict=True):
        terms = factor, value, builder.load(total)
        builder.store(_call(builder, "llvm.fmuladd.v16f32", _VECTOR, *terms), total)
    for k, total in enumerate(map(builder.load, sums)):
      is_above = builder.fcmp_ordered(">", total, floor := _spread(builder, least))
      builder.store(
        builder.select(is_above, total, floor), lanes(out, _I64(k)), align=4
      )

  signature = types.void(weight, types.intp, x, types.intp, types.float32, out)
  return _simple(signature, emit)
