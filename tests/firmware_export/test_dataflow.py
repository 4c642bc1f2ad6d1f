"""Fixed-point numbers and their machine code, against exact fractions and closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, ndtr
from venom_fleet.firmware_export.dataflow.kernel import Kernel
from venom_fleet.firmware_export.dataflow.native import Program
from venom_fleet.firmware_export.dataflow.nodes import MULTIPLIER_BITS, Op
from venom_fleet.firmware_export.dataflow.numbers import (
    BIT,
    Format,
    fixed,
    overflowed,
    pick,
    signed,
    unsigned,
)
from venom_fleet.firmware_export.dataflow.records import Field, Record
from venom_fleet.firmware_export.dataflow.schedule import LoopError, schedule
from venom_fleet.firmware_export.fixed import functions

formats = st.builds(Format, st.integers(2, 31), st.integers(0, 12), st.booleans())


def run(kernel, **inputs):
    tables = {record.name: record.integers() for record in kernel.records()}
    return Program(kernel).run((len(next(iter(inputs.values()))),), inputs, tables)["out"]


def spread(format_, rng):
    ends = [format_.low, format_.high, 0, 1]
    return np.r_[ends, rng.integers(format_.low, format_.high + 1, 30) >> rng.integers(0, format_.bits, 30)]


@given(formats, formats, formats)
def test_a_product_is_rounded_and_saturated_as_fractions_are(one, other, result):
    k, rng = Kernel("product"), np.random.default_rng(0)
    product = k.input("a", one) * k.input("b", other)
    result = Format(result.bits, min(result.point, product.point), result.signed)
    k.emit("out", fixed(1), value=(value := product.to(result)), overflow=overflowed(value))
    a, b = (each.ravel() for each in np.meshgrid(spread(one, rng), spread(other, rng)))
    found = run(k, a=a, b=b)

    step = Fraction(2) ** (result.point - one.point - other.point)
    nearest = np.array(
        [math.floor(x * y * step + Fraction(1, 2)) for x, y in zip(a.tolist(), b.tolist(), strict=True)]
    )
    np.testing.assert_array_equal(found["value"], nearest.clip(result.low, result.high))
    np.testing.assert_array_equal(found["overflow"], found["value"] != nearest)
    for node in (node for node in k.nodes() if node.op == Op.MULTIPLY):
        assert np.all(np.sort([arg.signed_bits for arg in node.args])[::-1] <= MULTIPLIER_BITS)


def test_arithmetic_that_could_pass_64_bits_is_refused_when_it_is_written():
    x = Kernel("wide").input("x", signed(1 << 33))
    with pytest.raises(OverflowError):
        x * x


def test_rows_keep_their_own_state_and_meet_in_a_total():
    k = Kernel("rows", 4)
    x, restart = k.input("x", signed(100)), k.input("restart", BIT)
    sums = k.running_sum("sum", x * pick(k.row, [fixed(n) for n in (1, -2, 3, 5)]), restart, 8)
    k.emit("out", x > 0, each=k.each_row(sums), total=k.total(sums))
    found = run(k, x=[1, -3, 4, 7], restart=[1, 0, 0, 1])
    assert found.tolist() == [(0, 1, -2, 3, 5, 7), (2, 2, -4, 6, 10, 14), (3, 7, -14, 21, 35, 49)]


def test_state_that_takes_longer_than_a_step_cannot_be_scheduled():
    k = Kernel("slow")
    state = k.state("x", signed(8, 8))
    k.emit("out", fixed(1), x=k.keep(state, state * state + k.input("x", signed(8, 8))))
    with pytest.raises(LoopError):
        schedule(k, ["out"])
    [column] = schedule(k, ["out"], revisit=12).columns
    assert 2 <= column.write - column.read <= 8


@given(st.lists(formats, min_size=1, max_size=6), st.integers(1, 3))
def test_a_record_is_its_values_from_bit_0_on(kinds, rows):
    rng = np.random.default_rng(1)
    record = Record("r", "weights", tuple(Field(f"f{n}", kind, float) for n, kind in enumerate(kinds)), rows)
    integers = np.array([rng.choice(spread(kind, rng), rows) for kind in kinds])
    words = record.pack(integers)
    for row, values in zip(words.reshape(rows, -1), integers.T.tolist(), strict=True):
        parts = zip(values, kinds, record.offsets, strict=False)
        assert int.from_bytes(row.tobytes(), "little") == sum(
            v % (1 << kind.bits) << at for v, kind, at in parts
        )
    np.testing.assert_array_equal(record.unpack(words), integers)


WIDE, POSITIVE = signed(32, 12), unsigned(4096, 16)


@pytest.mark.parametrize(
    ("function", "exact", "argument", "absolute", "relative"),
    [
        (functions.silu, lambda x: x * expit(x), WIDE, 3e-4, 0),
        (functions.gelu, lambda x: x * ndtr(x), WIDE, 1.2e-4, 0),
        (lambda x: functions.sigmoid_and_softplus(x)[0], expit, WIDE, 6e-5, 0),
        (lambda x: functions.sigmoid_and_softplus(x)[1], lambda x: np.logaddexp(0, x), WIDE, 1.2e-4, 0),
        (functions.log_softplus, lambda x: np.log(np.logaddexp(0, x)), signed(16, 12), 4e-4, 0),
        (functions.decayed, lambda x: 1 - np.exp(-np.exp(x - functions.DECAY_OFFSET)), WIDE, 2e-5, 4e-4),
        (functions.exp_of_minus, lambda x: np.exp(-x), unsigned(16, 12), 2e-7, 4e-4),
        (lambda x: functions.inverse(x, unsigned(1 << 17, 20)), lambda x: 1 / x, POSITIVE, 2e-6, 8e-5),
        (lambda x: functions.inverse_root(x, unsigned(512, 20)), lambda x: x**-0.5, POSITIVE, 2e-6, 8e-5),
        (lambda x: functions.root(x, unsigned(128, 16)), np.sqrt, POSITIVE, 2e-5, 4e-4),
    ],
)
def test_a_table_is_near_its_function(function, exact, argument, absolute, relative):
    k, rng = Kernel("table"), np.random.default_rng(0)
    k.emit("out", fixed(1), y=(y := function(k.input("x", argument))))
    x = rng.integers(argument.low, argument.high + 1, 20_000) >> rng.integers(0, argument.bits, 20_000)
    x = np.r_[x[x != 0], argument.high]
    np.testing.assert_allclose(
        run(k, x=x)["y"] / 2**y.point, exact(x / 2**argument.point), relative, absolute
    )
