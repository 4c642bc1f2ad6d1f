"""Elementary functions and small matrix products on `Lanes`, good to float32 rounding.

A long formula is split over several loops. A core overlaps only a few turns of a loop, so it would otherwise
wait on each turn's chain of results.
"""

import math

from ...vectors import maximum, where_positive
from .lanes import (
    WIDTH,
    Lanes,
    Rows,
    accumulators,
    add_to_exponent,
    compiled,
    fill,
    inlined,
    registers,
    scalar,
    set_scalar,
    total,
    totals,
)

LOG2_E = 1 / math.log(2)

_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in a float32's lowest bits


@inlined
def exp2(x: Lanes) -> Lanes:
    """2ˣ for x ≤ 60. The floor of 2⁻⁶⁰ keeps later products clear of slow subnormal numbers."""
    x = maximum(-60.0, x)
    rounded = x + _ROUNDER
    f = x - (rounded - _ROUNDER)
    # Minimax for 2ᶠ on |f| ≤ 1/2, and exactly 1 at 0, because the slow modes depend on 2ᶠ - 1.
    power = 1.0 + f * (
        0.693146978 + f * (0.240222421 + f * (0.0555073374 + f * (0.00967151264 + f * 0.00132647291)))
    )
    return add_to_exponent(power, rounded)


@compiled
def silu(values: Rows, sigmoids: Rows, steps: int) -> None:
    """In place, keeping each input's sigmoid."""
    for t in range(steps):
        sigmoids[t] = exp2(maximum(-40.0, values[t]) * -LOG2_E)
    for t in range(steps):
        sigmoid = 1.0 / (1.0 + sigmoids[t])
        values[t], sigmoids[t] = values[t] * sigmoid, sigmoid


@inlined
def silu_slope(value: Lanes, sigmoid_of_input: Lanes) -> Lanes:
    return sigmoid_of_input + value - value * sigmoid_of_input


@compiled
def softplus(values: Rows, slopes: Rows, steps: int) -> None:
    """In place, keeping the slopes. log(1 + e) = 2 artanh(s), with s = e / (2 + e) ≤ 1/3."""
    for t in range(steps):
        slopes[t] = exp2(maximum(values[t], 0.0 - values[t]) * -LOG2_E)
    for t in range(steps):
        x, e = values[t], slopes[t]
        s = e / (2.0 + e)
        q = s * s
        r = q * q
        series = (2.0 + q * (2 / 3)) + r * ((2 / 5 + q * (2 / 7)) + r * (2 / 9 + q * (2 / 11) + r * (2 / 13)))
        values[t], slopes[t] = maximum(0.0, x) + s * series, where_positive(x, 1.0, e) / (1.0 + e)


@inlined
def gelu(x: Lanes) -> tuple[Lanes, Lanes]:
    """The value and its slope. Φ is from Abramowitz and Stegun, formula 26.2.17."""
    density = exp2(x * x * (-0.5 * LOG2_E)) * (1 / math.sqrt(2 * math.pi))
    t = 1.0 / (1.0 + 0.2316419 * maximum(x, 0.0 - x))
    tail = (
        density
        * t
        * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))))
    )
    cumulative = where_positive(x, 1.0 - tail, tail)
    return x * cumulative, cumulative + x * density


@inlined
def centred(x: Lanes) -> Lanes:
    return x - total(x) * (1 / WIDTH)


@compiled
def transpose(source: Rows, rows: int, columns: int, target: Rows) -> None:
    for i in range(rows):
        for j in range(columns):
            set_scalar(target, j * rows + i, scalar(source, i * columns + j))


@compiled
def add_products(x: Rows, matrix: Rows, steps: int, out: Rows) -> None:
    """out[t] += Σⱼ x[t][j] · matrix[j], for a multiple of 8 steps."""
    depth = accumulators()
    sums = registers(depth)
    for t in range(0, steps, depth):
        for k in range(depth):
            sums[k] = out[t + k]
        for j in range(WIDTH):
            row = matrix[j]
            for k in range(depth):
                sums[k] += row * scalar(x + t, k * WIDTH + j)
        for k in range(depth):
            out[t + k] = sums[k]


@compiled
def add_outer_products(left: Rows, right: Rows, steps: int, matrix: Rows) -> None:
    """matrix[i] += Σₜ left[t][i] · right[t]."""
    depth = accumulators()
    for first in range(0, WIDTH, depth):
        sums = registers(depth)
        for t in range(steps):
            row = right[t]
            for k in range(depth):
                sums[k] += row * scalar(left + t, first + k)
        for k in range(depth):
            matrix[first + k] += sums[k]


@compiled
def dense(weight: Rows, outputs: int, x: Rows, x_rows: int, out: Rows) -> None:
    """out = weight · x, for a weight of shape (outputs, 16 · x_rows)."""
    for first in range(0, outputs, WIDTH):
        products = registers(WIDTH)
        for i in range(min(WIDTH, outputs - first)):
            for j in range(x_rows):
                products[i] += weight[(first + i) * x_rows + j] * x[j]
        out[first // WIDTH] = totals(products)


@compiled
def dense_backward(
    weight: Rows, outputs: int, x: Rows, x_rows: int, d_out: Rows, d_weight: Rows, d_x: Rows
) -> None:
    for j in range(x_rows):
        d_row = fill(0.0)
        for i in range(outputs):
            d_row += weight[i * x_rows + j] * scalar(d_out, i)
            d_weight[i * x_rows + j] += x[j] * scalar(d_out, i)
        d_x[j] = d_row
