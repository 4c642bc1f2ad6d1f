"""`Doubles`, a Numba type of 8 float64 values with + - * /, which LLVM spreads over the host's vector unit.

Nothing is bounds-checked. A comparison gives a whole number, whose bit k tells of value k.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

Doubles: TypeAlias = Any

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)
_ZERO = ir.Constant(_VECTOR, None)


class _DoublesType(types.Type):
    pass


_doubles = _DoublesType("Doubles")
register_model(_DoublesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _picked(builder: Any, first: Any, second: Any, start: int, step: int = 1, count: int = WIDTH) -> Any:
    """Every `step`th value of the two together, from `start`."""
    order = [start + step * k for k in range(count)]
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, count), order))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index], inbounds=True), _VECTOR.as_pointer())


def _of_two(result: Any, emit: Callable[..., Any]) -> Any:
    """A function of two `Doubles`, from one that emits its LLVM. A number passed for one fills it."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def spread(number: Any, kind: Any) -> Any:
            first = builder.insert_element(_ZERO, context.cast(builder, number, kind, types.f8), _INDEX(0))
            return _picked(builder, first, _ZERO, 0, 0)

        given = zip(arguments, signature.args, strict=True)
        return emit(builder, *(value if kind == _doubles else spread(value, kind) for value, kind in given))

    return intrinsic(lambda _, a, b: (result(a, b), lower))


def _comparison(symbol: str) -> Any:
    return _of_two(
        types.int64,
        lambda builder, a, b: builder.zext(
            builder.bitcast(builder.fcmp_ordered(symbol, a, b), ir.IntType(WIDTH)), ir.IntType(64)
        ),
    )


def _distance(builder: Any, a: Any, b: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    size = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64")
    return builder.call(size, [builder.fsub(a, b)])


def _typed_load(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=8)

    return _doubles(array, types.intp), lower


def _typed_store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _doubles), lower


def _typed_total(_: Any, values: Any) -> Any:
    def lower(_context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        [sums] = arguments
        while half := sums.type.count // 2:
            sums = builder.fadd(*(_picked(builder, sums, sums, start, 1, half) for start in (0, half)))
        return builder.extract_element(sums, _INDEX(0))

    return types.f8(_doubles), lower


def _typed_last(_: Any, values: Any) -> Any:
    return types.f8(_doubles), lambda _context, builder, _, given: builder.extract_element(
        *given, _INDEX(WIDTH - 1)
    )


def _typed_delayed(_: Any, values: Any, steps: Any) -> Any:
    def lower(_context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _picked(builder, _ZERO, arguments[0], WIDTH - steps.literal_value)

    return (_doubles(_doubles, steps), lower) if isinstance(steps, types.IntegerLiteral) else None


zeros: Any = intrinsic(lambda _: (_doubles(), lambda *_: _ZERO))
load: Any = intrinsic(_typed_load)  # (array, index), of a contiguous float64 array
store: Any = intrinsic(_typed_store)  # (array, index, values)
total: Any = intrinsic(_typed_total)
last: Any = intrinsic(_typed_last)
delayed: Any = intrinsic(_typed_delayed)  # (values, steps): moved up by a constant, with zeros below
maximum = _of_two(_doubles, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
distance = _of_two(_doubles, _distance)  # |a - b|
greater, at_least, equal = _comparison(">"), _comparison(">="), _comparison("==")


def _define(symbol: Any, instruction: str) -> None:
    emitted = _of_two(_doubles, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: emitted(a, b)) if _doubles in (a, b) else None
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
