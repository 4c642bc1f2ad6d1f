"""Elementary functions, each from a table of 256 straight pieces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, ndtr

from ..dataflow.kernel import fetch
from ..dataflow.numbers import Fixed, Format, maximum, signed, unsigned, where
from ..dataflow.records import Field, Record

_INDEX_BITS = 8


@dataclass(frozen=True)
class Function:
    """Level beyond the range of its argument."""

    name: str
    exact: Callable[[np.ndarray], np.ndarray]
    argument: Format
    result: Format

    @cached_property
    def table(self) -> Record:
        """By the top bits of the argument. Each piece is moved to err by nothing on average."""
        index, half = np.arange(1 << _INDEX_BITS), 1 << _INDEX_BITS - 1
        width = 2.0 ** (self.argument.bits - _INDEX_BITS - self.argument.point)
        x = width * ((index ^ half) - half if self.argument.signed else index)
        left, middle, right = (self.exact(x + share * width) for share in (0, 0.5, 1))
        start, rise = left + (middle - (left + right) / 2) * 2 / 3, right - left
        rises = signed(1.01 * np.abs(rise).max(), self.result.point)
        fields = Field("start", self.result, lambda _: start), Field("rise", rises, lambda _: rise)
        return Record(f"table_{self.name}", "table", fields, len(index))

    def __call__(self, x: Fixed) -> Fixed:
        below = self.argument.bits - _INDEX_BITS
        place = replace(x.clip(self.argument), point=below)
        piece = fetch(self.table, place.floor(0).wrap(unsigned(1 << _INDEX_BITS)))
        return piece.start + (piece.rise * place.wrap(unsigned(1, below))).round(self.result.point)


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, x)


DECAY_OFFSET = 5  # puts the part of that function which varies within its table

# Those that approach a ramp hold only their distance from it, for |x|.
_SILU = Function("silu", lambda x: x * expit(-x), unsigned(16, 12), unsigned(0.5, 14))
_GELU = Function("gelu", lambda x: x * ndtr(-x), unsigned(8, 13), unsigned(0.25, 15))
_SIGMOID = Function("sigmoid", lambda x: expit(-x), unsigned(16, 12), unsigned(1, 16))
_SOFTPLUS = Function("softplus", lambda x: _softplus(-x), unsigned(16, 12), unsigned(1, 16))
_INVERSE = Function("inverse", lambda x: 1 / np.maximum(x, 0.5), unsigned(1, 16), unsigned(4, 15))
_INVERSE_ROOT = Function(
    "inverse_root", lambda x: np.maximum(x, 0.25) ** -0.5, unsigned(1, 17), unsigned(4, 15)
)

log_softplus = Function("log_softplus", lambda x: np.log(_softplus(x)), signed(16, 12), signed(16, 13))
decayed = Function("decayed", lambda x: -np.expm1(-np.exp(x - DECAY_OFFSET)), signed(8, 12), unsigned(1, 17))
"""1 - exp(-a Δ), from log a + log Δ + `DECAY_OFFSET`. Logarithms keep a small Δ as exact as a large one."""
exp_of_minus = Function("exp", lambda x: np.exp(-x), unsigned(16, 12), unsigned(1, 24))


def silu(x: Fixed) -> Fixed:
    return maximum(x, 0) - _SILU(abs(x))


def gelu(x: Fixed) -> Fixed:
    return maximum(x, 0) - _GELU(abs(x))


def sigmoid_and_softplus(x: Fixed) -> tuple[Fixed, Fixed]:
    size = abs(x)
    lesser = _SIGMOID(size)
    return where(x < 0, lesser, 1 - lesser), maximum(x, 0) + _SOFTPLUS(size)


def inverse(x: Fixed, result: Format) -> Fixed:
    """1 / x, for x > 0. It saturates."""
    return _inverse_power(x, 1, _INVERSE, result)


def inverse_root(x: Fixed, result: Format) -> Fixed:
    """1 / √x, likewise."""
    return _inverse_power(x, 2, _INVERSE_ROOT, result)


def root(x: Fixed, result: Format) -> Fixed:
    """√x, for x ≥ 0."""
    return (x * inverse_root(x, unsigned(2 ** (x.point / 2), 25 - x.point // 2))).clip(result)


def _inverse_power(x: Fixed, degree: int, function: Function, result: Format) -> Fixed:
    """x is shifted left until it fills the table's range, and the answer by that shift over `degree`."""
    assert x.node.low >= 0
    whole_bits = -(-(x.node.bits - x.point) // degree)  # of the root
    bits = whole_bits * degree + x.point
    x, shifts = replace(x, point=bits), []
    for power in reversed(range(((bits - 1) // degree).bit_length())):
        left = degree << power
        room = x.floor(left).equals(0)
        x = where(room, x.wrap(unsigned(2**-left, bits)) * (1 << left), x)
        shifts.append((room, 1 << power))
    # Shifting right by the steps not taken, from the largest answer, keeps only the bits that count.
    y = function(x.floor(function.argument.point))
    y = replace(y, point=y.point + whole_bits - sum(step for _, step in shifts))
    for room, step in reversed(shifts):
        y = where(room, y, replace(y, point=y.point + step))
        y = y.floor(min(y.point, result.point + 1))
    return y.clip(result)
