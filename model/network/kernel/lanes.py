"""What the kernel adds to `vectors`, so that it can read as maths and still compile to the vector unit.

A `Lanes` holds one value for each of the model's 16 channels.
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

from ...vectors import INDEX, LANES, primitive, shuffle, summed

WIDTH = LANES.width

Lanes: TypeAlias = Any
Rows: TypeAlias = Any

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True}
compiled: Callable[[Callable[..., Any]], Any] = njit(**_OPTIONS)
inlined: Callable[[Callable[..., Any]], Any] = njit(**_OPTIONS, forceinline=True)

_FLOATS, _INTS = LANES.llvm, ir.VectorType(INDEX, WIDTH)


class _RowsType(types.Type):
    pass


_rows = _RowsType("Rows")
register_model(_RowsType)(lambda manager, type_: models.PrimitiveModel(manager, type_, _FLOATS.as_pointer()))


def _register_lanes() -> int:
    target: Any = cpu_target
    return 16 if "+avx512f" in target.target_context.codegen().magic_tuple()[2] else 8


def _load(builder: Any, rows: Any, index: Any) -> Any:
    return builder.load(builder.gep(rows, [index], inbounds=True), align=4)


def _scalar_address(builder: Any, rows: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(rows, _FLOATS.element.as_pointer()), [index], inbounds=True)


@primitive(LANES, LANES)
def fill(builder: Any, value: Any) -> Any:
    return value


@primitive(LANES, LANES, LANES)
def add_to_exponent(builder: Any, value: Any, low_bits: Any) -> Any:
    """value · 2ⁿ, where n is the integer in the lowest bits of `low_bits`."""
    shifted = builder.shl(builder.bitcast(low_bits, _INTS), ir.Constant(_INTS, [23] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTS), shifted), _FLOATS)


@primitive(LANES, LANES)
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes, in every lane."""
    return summed(builder, value)


@primitive(LANES, _rows)
def totals(builder: Any, rows: Any) -> Any:
    """Lane k is the sum of `rows[k]`: sixteen sums for little more than the price of four."""
    level, lanes = [_load(builder, rows, INDEX(k)) for k in range(WIDTH)], _register_lanes()
    if lanes < WIDTH:  # A row lies in two registers, which can be added without a shuffle.
        halves = range(lanes), range(lanes, WIDTH)
        level = [
            builder.fadd(*(shuffle(builder, row, row, half) for half in halves), flags=["contract"])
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
            builder.fadd(shuffle(builder, a, b, even), shuffle(builder, a, b, odd))
            for a, b in zip(level[::2], level[1::2], strict=True)
        ]
    return shuffle(builder, level[0], level[-1], range(WIDTH))


@primitive(_rows, types.uintp)
def rows_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _FLOATS.as_pointer())


@primitive(types.float32, _rows, types.intp)
def scalar(builder: Any, rows: Any, index: Any) -> Any:
    """Value `index` of the rows, counted across their lanes."""
    return builder.load(_scalar_address(builder, rows, index))


@primitive(types.none, _rows, types.intp, types.float32)
def set_scalar(builder: Any, rows: Any, index: Any, value: Any) -> None:
    builder.store(value, _scalar_address(builder, rows, index))


@primitive(_rows, types.intp)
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


_get = primitive(LANES, _rows, types.intp)(_load)
_set = primitive(types.none, _rows, types.intp, LANES)(
    lambda builder, rows, index, value: builder.store(
        value, builder.gep(rows, [index], inbounds=True), align=4
    )
)
_move = primitive(_rows, _rows, types.intp)(lambda builder, rows, k: builder.gep(rows, [k], inbounds=True))

overload(operator.getitem)(lambda rows, k: (lambda rows, k: _get(rows, k)) if rows == _rows else None)
overload(operator.setitem)(
    lambda rows, k, v: (lambda rows, k, v: _set(rows, k, v)) if rows == _rows else None
)
overload(operator.add)(lambda rows, k: (lambda rows, k: _move(rows, k)) if rows == _rows else None)
