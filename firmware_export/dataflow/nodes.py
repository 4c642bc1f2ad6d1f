"""Exact operations on integers. Each knows the range of its result, so none can overflow unseen."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import count

MULTIPLIER_BITS = (27, 18)  # of a DSP48E2, signed. Wider products are made of several.

_serials = count()


class Op(Enum):
    CONSTANT = auto()
    INPUT = auto()
    STATE = auto()
    FETCH = auto()  # (address); the detail is the memory and the value's place in its record
    ROW = auto()  # the row's number
    OF_ROW = auto()  # (value, row); what row `detail` has
    TOTAL = auto()  # (value, row); the sum over the rows
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    SHIFT = auto()  # left by `detail` bits, or right if that is negative
    WRAP = auto()  # the low bits
    LESS = auto()
    EQUAL = auto()
    AND = auto()
    OR = auto()
    SELECT = auto()  # (condition, if true, if false)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: Op
    args: tuple["Node", ...]
    low: int
    high: int
    detail: Hashable = None
    by_row: bool = False  # whether it differs between the rows of a step
    serial: int = field(default_factory=lambda: next(_serials))

    def __post_init__(self) -> None:
        if self.signed_bits > 64:
            raise OverflowError(f"{self.op.name} would need {self.signed_bits} bits")

    @property
    def signed_bits(self) -> int:
        return max(max(self.high, 0).bit_length(), max(~self.low, 0).bit_length()) + 1

    @property
    def bits(self) -> int:
        return max(self.signed_bits - (self.low >= 0), 1)

    def is_always(self, value: int) -> bool:
        return self.low == self.high == value


def constant(value: int) -> Node:
    return Node(Op.CONSTANT, (), value, value)


def _node(op: Op, args: tuple[Node, ...], low: int, high: int, detail: Hashable = None) -> Node:
    return constant(low) if low == high else Node(op, args, low, high, detail, any(a.by_row for a in args))


def add(a: Node, b: Node) -> Node:
    if a.is_always(0) or b.is_always(0):
        return b if a.is_always(0) else a
    return _node(Op.ADD, (a, b), a.low + b.low, a.high + b.high)


def subtract(a: Node, b: Node) -> Node:
    return a if b.is_always(0) else _node(Op.SUBTRACT, (a, b), a.low - b.high, a.high - b.low)


def multiply(a: Node, b: Node) -> Node:
    for one, other in (a, b), (b, a):
        if one.low == one.high > 0 and one.low.bit_count() == 1:
            return shift(other, one.low.bit_length() - 1)
    ends = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    low, high = max(min(ends), 0) if a is b else min(ends), max(ends)
    wide, narrow = (a, b) if a.signed_bits >= b.signed_bits else (b, a)
    for whole, other, bits in (wide, narrow, MULTIPLIER_BITS[0]), (narrow, wide, MULTIPLIER_BITS[1]):
        if whole.signed_bits > bits and low < high:
            upper = shift(multiply(shift(whole, 1 - bits), other), bits - 1)
            return within(add(upper, multiply(wrap(whole, bits - 1, False), other)), low, high)
    return _node(Op.MULTIPLY, (a, b), low, high)


def shift(a: Node, bits: int) -> Node:
    ends = (a.low << bits, a.high << bits) if bits > 0 else (a.low >> -bits, a.high >> -bits)
    return _node(Op.SHIFT, (a,), *ends, bits) if bits else a


def wrap(a: Node, bits: int, signed: bool) -> Node:
    low = -(1 << bits - 1) if signed else 0
    high = low + (1 << bits) - 1
    if a.op == Op.CONSTANT:
        return constant((a.low - low) % (1 << bits) + low)
    return a if low <= a.low and a.high <= high else _node(Op.WRAP, (a,), low, high)


def within(a: Node, low: int, high: int) -> Node:
    """`a`, which the caller knows to lie in this range. Bits beyond those of the range are dropped."""
    low, high = max(low, a.low), min(high, a.high)
    return a if (low, high) == (a.low, a.high) else _node(Op.WRAP, (a,), low, high)


def less(a: Node, b: Node) -> Node:
    if b.is_always(0) and a.low < 0 <= a.high:
        return wrap(shift(a, 1 - a.bits), 1, False)
    return _node(Op.LESS, (a, b), int(a.high < b.low), int(a.low < b.high))


def equal(a: Node, b: Node) -> Node:
    return _node(
        Op.EQUAL, (a, b), int(a.low == a.high == b.low == b.high), int(a.low <= b.high >= b.low <= a.high)
    )


def both(a: Node, b: Node) -> Node:
    return b if a.low else a if b.low else _node(Op.AND, (a, b), 0, a.high & b.high)


def either(a: Node, b: Node) -> Node:
    return b if not a.high else a if not b.high else _node(Op.OR, (a, b), a.low | b.low, 1)


def select(condition: Node, a: Node, b: Node) -> Node:
    if condition.op == Op.CONSTANT or a is b:
        return a if condition.low else b
    return _node(Op.SELECT, (condition, a, b), min(a.low, b.low), max(a.high, b.high))


def in_order(results: Iterable[Node], following: dict[Node, Node]) -> list[Node]:
    """All that the results need, arguments first. `following` is each state's next value."""
    found, waiting = set[Node](), list(results)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += [following[node]] if node.op == Op.STATE else node.args
    return sorted(found, key=lambda node: node.serial)
