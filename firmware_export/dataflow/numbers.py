"""Fixed-point numbers. Sums and products are exact: bits are lost only in `round`, `clip` and `to`."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import nodes
from .nodes import Node

_CONSTANT_BITS = 17  # significant ones, of a plain float in a formula

Item = TypeVar("Item")


@dataclass(frozen=True)
class Format:
    """An integer of `bits` bits that counts steps of 2^-`point`."""

    bits: int
    point: int
    signed: bool

    @property
    def low(self) -> int:
        return -(1 << self.bits - 1) if self.signed else 0

    @property
    def high(self) -> int:
        return self.low + (1 << self.bits) - 1

    def integers(self, values: ArrayLike) -> np.ndarray:
        """The nearest that it holds."""
        scaled = np.ldexp(np.asarray(values, np.float64), self.point)
        return np.rint(scaled).clip(self.low, self.high).astype(np.int64)


def signed(limit: float, point: int = 0) -> Format:
    """From -`limit` up to `limit`, which is rounded up to a power of two and is not itself held."""
    return Format(math.ceil(math.log2(limit)) + point + 1, point, True)


def unsigned(limit: float, point: int = 0) -> Format:
    """Likewise from zero."""
    return Format(max(math.ceil(math.log2(limit)) + point, 1), point, False)


BIT = unsigned(2)


@dataclass(frozen=True, eq=False)
class Fixed:
    """A value in a kernel. A comparison gives 0 or 1, and `&`, `|` and `~` combine those."""

    node: Node
    point: int = 0
    overflows: frozenset[Node] = frozenset()  # whether each `to` on the way here saturated

    @property
    def format(self) -> Format:
        return Format(self.node.bits, self.point, self.node.low < 0)

    def __add__(self, other: Operand) -> Fixed:
        return _aligned(nodes.add, self, other)

    def __sub__(self, other: Operand) -> Fixed:
        return _aligned(nodes.subtract, self, other)

    def __rsub__(self, other: float) -> Fixed:
        return _aligned(nodes.subtract, other, self)

    def __neg__(self) -> Fixed:
        return 0 - self

    def __mul__(self, other: Operand) -> Fixed:
        other = fixed(other)
        product = nodes.multiply(self.node, other.node)
        return Fixed(product, self.point + other.point, self.overflows | other.overflows)

    __radd__, __rmul__ = __add__, __mul__

    def __abs__(self) -> Fixed:
        return where(self < 0, -self, self)._within(0, max(self.node.high, -self.node.low))

    def __lt__(self, other: Operand) -> Fixed:
        return replace(_aligned(nodes.less, self, other), point=0)

    def __gt__(self, other: Operand) -> Fixed:
        return fixed(other) < self

    def __ge__(self, other: Operand) -> Fixed:
        return ~(self < other)

    def __le__(self, other: Operand) -> Fixed:
        return ~(self > other)

    def equals(self, other: Operand) -> Fixed:
        return replace(_aligned(nodes.equal, self, other), point=0)

    def __and__(self, other: Fixed) -> Fixed:
        return _aligned(nodes.both, self, other)

    def __or__(self, other: Fixed) -> Fixed:
        return _aligned(nodes.either, self, other)

    def __invert__(self) -> Fixed:
        return self.equals(0)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch; use `where`")

    def floor(self, point: int) -> Fixed:
        return Fixed(nodes.shift(self.node, point - self.point), point, self.overflows)

    def round(self, point: int) -> Fixed:
        """Halves go up."""
        if point >= self.point:
            return self.floor(point)
        return (self.floor(point + 1) + Fixed(nodes.constant(1), point + 1)).floor(point)

    def bit(self, place: int) -> Fixed:
        return Fixed(nodes.wrap(nodes.shift(self.node, -place), 1, False), 0, self.overflows)

    def wrap(self, format_: Format) -> Fixed:
        """The low bits. For a value that is known to fit, or where those bits are what is wanted."""
        value = self.round(format_.point)
        return replace(value, node=nodes.wrap(value.node, format_.bits, format_.signed))

    def clip(self, format_: Format) -> Fixed:
        """Rounded and saturated, where saturating does no harm."""
        return self._saturated(format_)[0]

    def to(self, format_: Format) -> Fixed:
        """Rounded and saturated. `overflowed` tells of the saturation."""
        value, overflow = self._saturated(format_)
        return replace(value, overflows=value.overflows | {overflow.node}) if overflow.node.high else value

    def _saturated(self, format_: Format) -> tuple[Fixed, Fixed]:
        value = self.round(format_.point)
        top = Fixed(nodes.shift(value.node, format_.signed - format_.bits))
        fits = top.equals(0) | top.equals(-1) if format_.signed else top.equals(0)
        if format_.low <= value.node.low and value.node.high <= format_.high:
            return value, fixed(0)
        low, high = (Fixed(nodes.constant(end), format_.point) for end in (format_.low, format_.high))
        held = where(fits, value.wrap(format_), where(value < 0, low, high))
        return held._within(value.node.low, value.node.high), ~fits

    def _within(self, low: int, high: int) -> Fixed:
        return replace(self, node=nodes.within(self.node, low, high))


Operand = Fixed | float


def fixed(value: Operand) -> Fixed:
    """A whole number stays exact, and any other keeps 17 bits."""
    if isinstance(value, Fixed):
        return value
    if value == int(value):
        return Fixed(nodes.constant(int(value)))
    point = _CONSTANT_BITS - math.frexp(value)[1]
    integer = round(math.ldexp(value, point))
    zeros = (integer & -integer).bit_length() - 1
    return Fixed(nodes.constant(integer >> zeros), point - zeros)


def _aligned(operation: Callable[[Node, Node], Node], a: Operand, b: Operand) -> Fixed:
    a, b = fixed(a), fixed(b)
    point = max(a.point, b.point)
    return Fixed(operation(a.floor(point).node, b.floor(point).node), point, a.overflows | b.overflows)


def where(condition: Fixed, a: Operand, b: Operand) -> Fixed:
    chosen = _aligned(lambda a, b: nodes.select(condition.node, a, b), a, b)
    return replace(chosen, overflows=chosen.overflows | condition.overflows)


def maximum(a: Fixed, b: Operand) -> Fixed:
    chosen = where(a < b, b, a)
    return chosen._within(max(fixed(x).floor(chosen.point).node.low for x in (a, b)), chosen.node.high)


def minimum(a: Fixed, b: Operand) -> Fixed:
    chosen = where(a > b, b, a)
    return chosen._within(chosen.node.low, min(fixed(x).floor(chosen.point).node.high for x in (a, b)))


def pick(index: Fixed, values: Sequence[Fixed]) -> Fixed:
    """values[index]"""
    for place in range((len(values) - 1).bit_length()):
        odd, pairs = index.bit(place), [values[k : k + 2] for k in range(0, len(values), 2)]
        values = [where(odd, pair[-1], pair[0]) for pair in pairs]
    return values[0]


def _in_pairs(operation: Callable[[Item, Item], Item], items: Iterable[Item]) -> Item:
    """As a tree, which is shallower than a chain."""
    items = list(items)
    half = len(items) // 2
    return (
        operation(_in_pairs(operation, items[:half]), _in_pairs(operation, items[half:]))
        if half
        else items[0]
    )


def summed(values: Iterable[Fixed]) -> Fixed:
    return _in_pairs(operator.add, values)


def any_of(conditions: Iterable[Fixed]) -> Fixed:
    return _in_pairs(operator.or_, conditions)


def all_of(conditions: Iterable[Fixed]) -> Fixed:
    return _in_pairs(operator.and_, conditions)


def dot(a: Iterable[Operand], b: Iterable[Fixed]) -> Fixed:
    return summed(y * x for x, y in zip(a, b, strict=True))


def overflowed(*values: Fixed) -> Fixed:
    """Whether any `to` saturated on the way to these values, in this step."""
    found = sorted(set[Node]().union(*(value.overflows for value in values)), key=lambda node: node.serial)
    return any_of([fixed(0), *map(Fixed, found)])


Pair = Sequence[Fixed]
"""A complex number's real and imaginary part."""


def complex_product(a: Pair, b: Pair) -> list[Fixed]:
    return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]


def squared(a: Pair) -> Fixed:
    return dot(a, a)
