"""A Numba type for 64 bytes of floats, which LLVM spreads over the host's vector unit.

A vector holds 8 float64 values (`Doubles`) or 16 float32 values. It has + - * / with its own kind or with a
number. Nothing is bounds-checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Doubles: TypeAlias = Any

INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element, self.width = element, 512 // element.bitwidth
        super().__init__(f"Vector({element})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.element == types.float64 else ir.FloatType(), self.width)


register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))
DOUBLES, LANES = Vector(types.float64), Vector(types.float32)
WIDTH = DOUBLES.width

# In the signature of a primitive, these stand for the kind of vector that is passed, and for its element.
_EITHER, _ELEMENT = "either vector", "its element"


def primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a compiled function from one that emits its LLVM. A number passed for a vector fills it."""

    def wrap(emit: Callable[..., Any]) -> Any:
        def typed(*given: Any) -> Any:
            vector = next((kind for kind in given if isinstance(kind, Vector)), None)
            if vector is None and _EITHER in parameters:
                return None
            meant = {_EITHER: vector, _ELEMENT: vector.element} if vector else {}
            returned, *wanted = (meant.get(kind, kind) for kind in (result, *parameters))

            def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
                each = zip(arguments, given, wanted, strict=True)
                emitted = emit(builder, *(_converted(context, builder, *argument) for argument in each))
                return context.get_dummy_value() if result == types.none else emitted

            return returned(*given), lower

        # Numba counts an intrinsic's parameters, so each number of them needs a function of its own.
        typers = (lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c))
        return intrinsic(typers[len(parameters) - 1])

    return wrap


def shuffle(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    """The values of `a` followed by those of `b`, picked in this order."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INDEX, len(order)), list(order)))


def summed(builder: Any, values: Any) -> Any:
    """The sum of the values, in every place."""
    width = apart = values.type.count
    while apart := apart // 2:
        values = builder.fadd(values, shuffle(builder, values, values, [i ^ apart for i in range(width)]))
    return values


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if isinstance(given, Vector) or not isinstance(wanted, Vector):
        return context.cast(builder, value, given, wanted)
    number = context.cast(builder, value, given, wanted.element)
    first = builder.insert_element(ir.Constant(wanted.llvm, ir.Undefined), number, INDEX(0))
    return shuffle(builder, first, first, [0] * wanted.width)


def _built_in(builder: Any, name: str, values: Any) -> Any:
    name = f"llvm.{name}.v{values.type.count}{values.type.element.intrinsic_name}"
    kind = ir.FunctionType(values.type, [values.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [values])


@primitive(_EITHER, _EITHER, _EITHER)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """Where either is NaN the result is `b`."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@primitive(_EITHER, _EITHER, _EITHER, _EITHER)
def where_positive(builder: Any, test: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, ir.Constant(test.type, None)), yes, no)


@primitive(_EITHER, _EITHER, _EITHER)
def distance(builder: Any, a: Any, b: Any) -> Any:
    return _built_in(builder, "fabs", builder.fsub(a, b))


@primitive(_EITHER, _EITHER)
def sqrt(builder: Any, values: Any) -> Any:
    return _built_in(builder, "sqrt", values)


@primitive(_ELEMENT, _EITHER)
def total(builder: Any, values: Any) -> Any:
    return builder.extract_element(summed(builder, values), INDEX(0))


@primitive(_ELEMENT, _EITHER)
def last(builder: Any, values: Any) -> Any:
    return builder.extract_element(values, INDEX(values.type.count - 1))


def _comparison(symbol: str) -> Any:
    """A function that returns a whole number, whose bit k is set if the comparison holds for value k."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(symbol, a, b), ir.IntType(a.type.count))
        return builder.zext(bits, ir.IntType(64))

    return primitive(types.int64, _EITHER, _EITHER)(emit)


greater, at_least, equal = _comparison(">"), _comparison(">="), _comparison("==")


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index], inbounds=True), Vector(kind.dtype).llvm.as_pointer())


def _typed_load(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=array.dtype.bitwidth // 8)

    return Vector(array.dtype)(array, types.intp), lower


def _typed_store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype)), lower


def _typed_delayed(_: Any, values: Any, steps: Any) -> Any:
    def lower(_context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        start = values.width - steps.literal_value
        return shuffle(
            builder, ir.Constant(values.llvm, None), arguments[0], range(start, start + values.width)
        )

    return (values(values, steps), lower) if isinstance(steps, types.IntegerLiteral) else None


zeros: Any = intrinsic(lambda _: (DOUBLES(), lambda *_: ir.Constant(DOUBLES.llvm, None)))
load: Any = intrinsic(_typed_load)  # (array, index), of a contiguous array
store: Any = intrinsic(_typed_store)  # (array, index, values)
delayed: Any = intrinsic(_typed_delayed)  # (values, steps): moved up by a constant, with zeros below


def _define_operator(instruction: str, *symbols: Any) -> None:
    apply = primitive(_EITHER, _EITHER, _EITHER)(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(
            lambda a, b: (
                (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None
            )
        )


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
