"""Two Numba types that let the kernel read as maths and still compile to the host's vector unit.

`Lanes` is 16 float32 values, one for each model channel, with + - * / against another or a number.
`Rows` is a bare pointer to consecutive `Lanes`: `rows[k]` loads or stores one, and `rows + k` moves on.
Nothing is bounds-checked or reference-counted, so whoever makes a `Rows` keeps its array alive.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16

Lanes: TypeAlias = Any
Rows: TypeAlias = Any

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True}
compiled: Callable[[Callable[..., Any]], Any] = njit(**_OPTIONS)
inlined: Callable[[Callable[..., Any]], Any] = njit(**_OPTIONS, forceinline=True)

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, WIDTH), ir.VectorType(_INT, WIDTH)


class _LanesType(types.Type):
    pass


class _RowsType(types.Type):
    pass


_lanes, _rows = _LanesType("Lanes"), _RowsType("Rows")
register_model(_LanesType)(lambda manager, type_: models.PrimitiveModel(manager, type_, _FLOATS))
register_model(_RowsType)(lambda manager, type_: models.PrimitiveModel(manager, type_, _FLOATS.as_pointer()))


def _primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a compiled function from one that emits its LLVM. A number passed for `Lanes` fills them."""

    def wrap(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for value, given, wanted in zip(arguments, signature.args, parameters, strict=True):
                if wanted == _lanes and given != _lanes:
                    value = _fill(builder, context.cast(builder, value, given, types.float32))
                else:
                    value = context.cast(builder, value, given, wanted)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result == types.none else emitted

        typers = {
            1: lambda _, a: (result(a), lower),
            2: lambda _, a, b: (result(a, b), lower),
            3: lambda _, a, b, c: (result(a, b, c), lower),
        }
        return intrinsic(typers[len(parameters)])

    return wrap


def _register_lanes() -> int:
    target: Any = cpu_target
    return 16 if "+avx512f" in target.target_context.codegen().magic_tuple()[2] else 8


def _shuffle(builder: Any, a: Any, b: Any, order: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _fill(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, _INT(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _load(builder: Any, rows: Any, index: Any) -> Any:
    return builder.load(builder.gep(rows, [index], inbounds=True), align=4)


def _scalar_address(builder: Any, rows: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(rows, _FLOAT.as_pointer()), [index], inbounds=True)


@_primitive(_lanes, _lanes)
def fill(builder: Any, value: Any) -> Any:
    return value


@_primitive(_lanes, _lanes, _lanes)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """Where either is NaN the result is `b`."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_primitive(_lanes, _lanes, _lanes, _lanes)
def where_positive(builder: Any, test: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, ir.Constant(_FLOATS, None)), yes, no)


@_primitive(_lanes, _lanes)
def sqrt(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v16f32"), [value])


@_primitive(_lanes, _lanes, _lanes)
def add_to_exponent(builder: Any, value: Any, low_bits: Any) -> Any:
    """value · 2ⁿ, where n is the integer in the lowest bits of `low_bits`."""
    shifted = builder.shl(builder.bitcast(low_bits, _INTS), ir.Constant(_INTS, [23] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTS), shifted), _FLOATS)


@_primitive(_lanes, _lanes)
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes, in every lane."""
    for distance in (8, 4, 2, 1):
        value = builder.fadd(value, _shuffle(builder, value, value, [i ^ distance for i in range(WIDTH)]))
    return value


@_primitive(_lanes, _rows)
def totals(builder: Any, rows: Any) -> Any:
    """Lane k is the sum of `rows[k]`: sixteen sums for little more than the price of four."""
    level, lanes = [_load(builder, rows, _INT(k)) for k in range(WIDTH)], _register_lanes()
    if lanes < WIDTH:  # A row lies in two registers, which can be added without a shuffle.
        halves = range(lanes), range(lanes, WIDTH)
        level = [
            builder.fadd(*(_shuffle(builder, row, row, half) for half in halves), flags=["contract"])
            for row in level
        ]
    for run in (1, 1, 4, 4)[: lanes.bit_length() - 1]:
        # Add neighbouring runs of lanes; the first two rounds stay within 128 bits, where shuffles are cheap.
        if run == 1:
            even = [quad + source + i for quad in range(0, lanes, 4) for source in (0, lanes) for i in (0, 2)]
        else:
            even = [quad + i for quad in range(0, 2 * lanes, 8) for i in range(4)]
        odd = [lane + run for lane in even]
        level = [
            builder.fadd(_shuffle(builder, a, b, even), _shuffle(builder, a, b, odd))
            for a, b in zip(level[::2], level[1::2], strict=True)
        ]
    return _shuffle(builder, level[0], level[-1], range(WIDTH))


@_primitive(_rows, types.uintp)
def rows_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _FLOATS.as_pointer())


@_primitive(types.float32, _rows, types.intp)
def scalar(builder: Any, rows: Any, index: Any) -> Any:
    """Value `index` of the rows, counted across their lanes."""
    return builder.load(_scalar_address(builder, rows, index))


@_primitive(types.none, _rows, types.intp, types.float32)
def set_scalar(builder: Any, rows: Any, index: Any, value: Any) -> None:
    builder.store(value, _scalar_address(builder, rows, index))


@_primitive(_rows, types.intp)
def registers(builder: Any, count: Any) -> Any:
    """Up to 16 zeroed rows on the stack, which LLVM keeps in registers once the loops over them unroll."""
    with builder.goto_entry_block():
        block = builder.alloca(ir.ArrayType(_FLOATS, WIDTH))
    rows = builder.bitcast(block, _FLOATS.as_pointer())
    with cgutils.for_range(builder, count) as loop:
        builder.store(ir.Constant(_FLOATS, None), builder.gep(rows, [loop.index]))
    return rows


def _accumulators(_: Any) -> Any:
    return types.intp(), lambda context, *_: context.get_constant(types.intp, _register_lanes() // 2)


# How many `Lanes` a product keeps in registers: one takes two of AVX2's sixteen, or one of AVX-512's 32.
accumulators: Any = intrinsic(_accumulators)


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    apply = _primitive(_lanes, _lanes, _lanes)(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (lambda a, b: apply(a, b)) if _lanes in (a, b) else None
        )


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")

_get = _primitive(_lanes, _rows, types.intp)(_load)
_set = _primitive(types.none, _rows, types.intp, _lanes)(
    lambda builder, rows, index, value: builder.store(
        value, builder.gep(rows, [index], inbounds=True), align=4
    )
)
_move = _primitive(_rows, _rows, types.intp)(lambda builder, rows, k: builder.gep(rows, [k], inbounds=True))

overload(operator.getitem)(lambda rows, k: (lambda rows, k: _get(rows, k)) if rows == _rows else None)
overload(operator.setitem)(
    lambda rows, k, v: (lambda rows, k, v: _set(rows, k, v)) if rows == _rows else None
)
overload(operator.add)(lambda rows, k: (lambda rows, k: _move(rows, k)) if rows == _rows else None)
