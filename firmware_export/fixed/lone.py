"""A model for lone pulses in integers: `model.measuring.trigger`, `model.front_end` and the record checks.

The ring holds raw samples, because a window's filter and its baseline both start from the trigger.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.flags import PhotonFlag
from ...model.front_end.geometry import Geometry
from ...model.front_end.screen import FLAT_TOP_SAMPLES
from ...model.measuring.record_checks import FEATURES, TERMS, box_edges
from ...model.measuring.trigger import edge_samples
from ...model.network.weights import Architecture
from ..dataflow.kernel import Kernel, Values, fetch
from ..dataflow.numbers import (
    BIT,
    Fixed,
    Format,
    Pair,
    any_of,
    complex_product,
    dot,
    fixed,
    maximum,
    overflowed,
    signed,
    squared,
    summed,
    unsigned,
    where,
)
from ..dataflow.records import Field, Record
from ..records import ChannelModel
from .functions import inverse, root
from .network import WINDOW
from .stages import (
    FrontEndKernels,
    Sweep,
    at_full_scale,
    counter,
    cutter_inputs,
    flags,
    hand_on,
    is_peak,
    lane_inputs,
    store,
    whole_taps,
)

_PATIENCE = 192  # samples for which a whole record stays in its ring
_LEVEL, _COUNTS = unsigned(16, 13), signed(1 << 15, 3)


def lone_kernels(geometry: Geometry, architecture: Architecture) -> FrontEndKernels:
    baseline = Sweep(
        geometry.before - geometry.baseline_gap - geometry.baseline_samples, geometry.baseline_samples
    )
    sweeps = (
        *[baseline] * 3,
        Sweep(geometry.before - geometry.window_start, geometry.window_start + geometry.after),
    )
    ring = geometry.before + max(geometry.after, 4 * edge_samples(geometry)) + _PATIENCE
    lane = _lane(geometry, ring)
    return FrontEndKernels(
        lane, _cutter(geometry, architecture, lane, sweeps), sweeps, ring, geometry.window, _finish
    )


def _lane(geometry: Geometry, ring: int) -> Kernel:
    k, box = Kernel("lane"), edge_samples(geometry)
    channel, z, stop = lane_inputs(k)

    def gain(model: ChannelModel) -> np.ndarray:
        return np.array([model.trigger.gain_re, -model.trigger.gain_im]) * box / model.counts_per_unit

    fields = (
        Field("gain", signed(1 / 8, 28), gain, 2),
        Field("threshold", unsigned(4, 12), lambda model: model.trigger.threshold),
        Field("delay", signed(2 * box + 1), lambda model: model.trigger.delay),
    )
    c = fetch(Record("sample", "channel", fields), channel)
    # These sums wrap, and their differences are right all the same.
    along, total = (
        k.history("along", dot(c.gain, z).wrap(signed(512, 12)), 2 * box),
        k.state("total", signed(512 * box, 12)),
    )
    steps = [(along[at] - along[at + box]).wrap(signed(512, 12)) for at in (0, box)]
    total = k.keep(total, (total + (steps[0] - steps[1])).wrap(total.format))
    edges = k.history("edge", (total * (1 / box)).clip(signed(128, 11)), 2 * box)

    place, end = store(k, fixed(1), z, ring)
    ago = maximum(c.delay + (2 * box - 1), 0)
    age = counter(k, "age", geometry.before + 6 * box)
    fires = (
        is_peak(edges, box)
        & (edges[box] > c.threshold)
        & (age >= 4 * box - 1)
        & (age >= ago + geometry.before)
    )
    back, wait = ago + (1 + geometry.before), maximum(geometry.after - 1 - ago, 0)
    k.emit("photon", fires & ~stop, end=end, back=back, ago=ago, patience=maximum(ring - back, 0), wait=wait)
    k.restart(stop, but=place)
    return k


def _of_checks(
    name: str, format_: Format, value: Callable[[Any], Any], absent: float = 0, count: int = 1
) -> Field:
    """A model of format 1 has no checks, and gets limits that nothing exceeds."""
    return Field(
        name, format_, lambda m: value(m.estimator.checks) if m.estimator.checks else [absent] * count, count
    )


def _of_screen(name: str, format_: Format) -> Field:
    return Field(name, format_, lambda model: getattr(model.estimator.screen, name))


def _quiescent(model: ChannelModel) -> complex:
    return complex(model.estimator.checks.quiescent * model.counts_per_unit if model.estimator.checks else 0)


_SCREEN = Record(
    "screen",
    "channel",
    (
        Field(
            "gain", signed(1 / 16, 29), lambda m: complex(m.estimator.front_end.gain) / m.counts_per_unit, 2
        ),
        Field(
            "gain_size", unsigned(1 / 16, 29), lambda m: abs(m.estimator.front_end.gain) / m.counts_per_unit
        ),
        Field("offset", WINDOW, lambda model: complex(model.estimator.front_end.offset), 2),
        _of_screen("peak_index", unsigned(4096)),
        *(
            _of_screen(name, _LEVEL)
            for name in ("decay_ratio", "rise_limit", "lead_limit", "baseline_rms_limit")
        ),
        *(_of_screen(name, _LEVEL) for name in ("empty_limit", "height_min", "height_max")),
        Field("quiescent", _COUNTS, _quiescent, 2),
        _of_checks("quiescent_limit", _LEVEL, lambda checks: checks.quiescent_limit, np.inf),
        _of_checks("noise_limit", unsigned(2, 16), lambda checks: checks.noise_limit),
    ),
)
_SCREEN_AND_LEVEL = Record(
    "screen",
    "channel",
    (
        *_SCREEN.fields,
        Field("rest", _COUNTS, lambda m: complex(m.estimator.front_end.quiescent * m.counts_per_unit), 2),
        Field("trust", unsigned(2, 15), lambda model: model.estimator.front_end.trust),
    ),
)


def _cutter(
    geometry: Geometry, architecture: Architecture, lane: Kernel, sweeps: tuple[Sweep, ...]
) -> Kernel:
    """Three sweeps give the baseline's mean, its variance and its clipped mean, and the fourth the window."""
    k = Kernel("cutter")
    photon, (*of_baseline, filtering), index, z = cutter_inputs(k, lane, sweeps)
    c = fetch(_SCREEN_AND_LEVEL if geometry.short_baseline else _SCREEN, photon.channel)
    begins = index.equals(0)
    first, count = of_baseline[0] & begins, geometry.baseline_samples
    baseline, variance = zip(
        *(_baseline(k, n, z[n], of_baseline, first, count) for n in range(2)), strict=True
    )
    level = baseline
    if geometry.short_baseline:
        level = [(c.rest[n] + (c.trust * (baseline[n] - c.rest[n])).round(3)).clip(_COUNTS) for n in range(2)]
    pulse = [z[part] - level[part] for part in range(2)]
    filtered, ready = _decimated(k, geometry, pulse, index, begins)
    ready &= filtering
    d = [where(ready, part, 0).to(WINDOW) for part in complex_product(c.gain, filtered)]
    u = [(d[part] + c.offset[part]).to(WINDOW) for part in range(2)]
    k.emit("window", ready, u=u)
    number = k.running_sum("values", ready, first, geometry.window) - ready

    def mean(name: str, start: int, stop: int) -> list[Fixed]:
        stop = min(stop, geometry.window)
        inside = (number >= start) & (number < stop)
        sums = (k.running_sum(f"{name}{n}", where(inside, d[n], 0), first, stop - start) for n in range(2))
        return [(total * (1 / (stop - start))).clip(WINDOW) for total in sums]

    m, edges = max(2, geometry.window // 32), box_edges(geometry)
    recent = [k.history(f"recent{part}", d[part], m - 1, ready) for part in range(2)]
    levels = k.history("level", _size([(summed(part) * (1 / m)).clip(WINDOW) for part in recent]), m, ready)
    rises = ready & (number >= c.peak_index + (2 * m - 1))
    rises &= levels[0] - (c.decay_ratio * levels[m]).floor(14) > c.rise_limit
    height, scatter = _size(mean("height", geometry.lead, geometry.lead + 4 * m)), variance[0] + variance[1]
    noise = (c.gain_size * root(scatter.clip(unsigned(1 << 26, 6)), unsigned(1 << 13, 4))).floor(16)
    piled = k.running_maximum("rises", rises, first) | (noise > c.baseline_rms_limit)
    piled |= _size(mean("lead", 0, max(1, geometry.lead - 2))) > c.lead_limit
    flat = any_of(_flat_top(k, n, z[n], baseline[n], filtering & begins) for n in range(2))
    clipped = flat | k.running_maximum("full_scale", filtering & at_full_scale(z), first)
    away = [
        part.clip(WINDOW)
        for part in complex_product(c.gain, [baseline[n] - c.quiescent[n] for n in range(2)])
    ]
    moved = (_size(away) > c.quiescent_limit) | (noise < c.noise_limit)
    empty = height < c.empty_limit
    whole = ~(piled | empty | clipped)
    hand_on(
        k,
        filtering & index.equals(sweeps[-1].count - 1),
        architecture,
        box=[part for n in range(len(edges) - 1) for part in mean(f"box{n}_", edges[n], edges[n + 1])],
        whole=whole,
        outside=(height < c.height_min) | (height > c.height_max),
        overflow=k.running_maximum("overflow", ready & overflowed(*u), first),
        flag=flags(
            (PhotonFlag.PILE_UP, piled),
            (PhotonFlag.EMPTY, empty),
            (PhotonFlag.SATURATED, clipped),
            (PhotonFlag.OPERATING_POINT, whole & moved),
        ),
    )
    return k


def _size(z: Pair) -> Fixed:
    return root(squared(z).floor(26), unsigned(16, 14))


def _baseline(
    k: Kernel, signal: int, x: Fixed, sweeps: list[Fixed], first: Fixed, count: int
) -> tuple[Fixed, Fixed]:
    """The mean of the samples within 3σ of their plain mean, and their variance."""

    def total(name: str, value: Fixed, when: Fixed) -> Fixed:
        return k.running_sum(f"{name}{signal}", where(when, value, 0), first, count)

    mean = (total("plain", x, sweeps[0]) * (1 / count)).round(0).clip(_COUNTS)
    off = x - mean.floor(0)
    squares = total("squares", off * off, sweeps[1])
    # `mean` is in whole counts. What it lacks would add its square to the variance.
    lacks = (total("lacks", off, sweeps[1]) * (1 / count)).clip(signed(2, 6))
    variance = ((squares * (1 / count)).floor(6) - (lacks * lacks).floor(6)).clip(unsigned(1 << 32, 6))
    from_mean = off - lacks
    near = sweeps[2] & ((from_mean * from_mean).floor(6) <= variance * 9)
    share = inverse(total("near", fixed(1), near), unsigned(2, 24))
    return (mean + (total("kept", off, near) * share).floor(8)).clip(_COUNTS), variance


def _decimated(
    k: Kernel, geometry: Geometry, x: Pair, index: Fixed, begins: Fixed
) -> tuple[list[Fixed], Fixed]:
    """The filter's output, and whether there is one. Each sample adds to all the sums that it falls in."""
    step, (taps, point) = geometry.decimation, whole_taps(geometry.taps)
    sums, phases = -(-len(taps) // step), unsigned(step).high + 1
    table = np.pad(
        np.pad(taps, (0, sums * step - len(taps))).reshape(sums, step).T, ((0, phases - step), (0, 0))
    )
    field = Field("tap", Format(17, point, True), lambda _: table, sums)
    last_phase = k.state("phase", unsigned(step))
    turns = begins | last_phase.equals(step - 1)
    phase = k.keep(last_phase, where(turns, 0, last_phase + 1).wrap(last_phase.format))
    phase_taps, filtered = fetch(Record("table_taps", "table", (field,), phases), phase).list("tap"), []
    for part in range(2):
        newer = total = fixed(0)
        for age, tap in enumerate(phase_taps):
            held = k.state(f"filter{part}_{age}", signed(1 << 18, 8))
            total = k.keep(held, (where(turns, newer, held) + (tap * x[part]).round(8)).wrap(held.format))
            newer = held
        filtered.append(total.clip(signed(1 << 17, 5)))
    return filtered, turns & (index >= len(taps) - 1)


def _flat_top(k: Kernel, signal: int, x: Fixed, baseline: Fixed, begins: Fixed) -> Fixed:
    """Whether the signal, unless it is constant, stays at its value farthest from the baseline."""
    moved = begins | ~x.equals(k.history(f"last{signal}", x, 1)[1])
    stays, ends = counter(k, f"stay{signal}", FLAT_TOP_SAMPLES, moved) >= FLAT_TOP_SAMPLES - 1, []
    for name, value in (f"high{signal}", x), (f"low{signal}", -x):
        extreme, flat = k.running_maximum(name, value, begins), k.state(f"flat_{name}", BIT)
        passed = begins | (value > k.states[name])
        ends.append((extreme, k.keep(flat, flat & ~passed | stays & value.equals(extreme))))
    (high, flat_high), (low, flat_low) = ends
    return (high + low > 0) & where(low + baseline > high - baseline, flat_low, flat_high)


_SHAPE = Record(
    "shape",
    "channel",
    (
        _of_checks("term", signed(16, 13), lambda checks: checks.shape, count=FEATURES * TERMS),
        _of_checks(
            "whitening",
            signed(4096, 7),
            lambda checks: checks.whitening[np.tril_indices(FEATURES)],
            count=FEATURES * (FEATURES + 1) // 2,
        ),
        _of_checks("misfit_limit", unsigned(4096, 5), lambda checks: checks.misfit_limit, 1),
        _of_checks("misfit_slope", signed(2048, 5), lambda checks: checks.misfit_slope),
    ),
)


def _finish(
    _: Kernel, photon: Values, mu: Fixed, log_variance: Fixed
) -> tuple[Fixed, Fixed, Callable[[Fixed, Fixed], Fixed]]:
    def flag(place: Fixed, outside: Fixed) -> Fixed:
        c, t, outside = (
            fetch(_SHAPE, photon.channel),
            (2 * place - 1).clip(signed(1, 16)),
            outside | photon.outside,
        )
        powers = [fixed(1), t]
        powers += [(powers[-1] * t).round(16)]
        powers += [(powers[2] * power).round(16) for power in powers[1 : TERMS - 2]]
        expected = (dot(powers, c.term[f * TERMS : (f + 1) * TERMS]).floor(15) for f in range(FEATURES))
        r = [(box - mean).clip(signed(4, 15)) for box, mean in zip(photon.box, expected, strict=True)]
        whitened = (dot(c.whitening[f * (f + 1) // 2 :][: f + 1], r[: f + 1]) for f in range(FEATURES))
        misfit = squared([value.clip(signed(256, 7)) for value in whitened])
        misshapen = (
            photon.whole & ~outside & (misfit.floor(5) > c.misfit_limit + (c.misfit_slope * t).floor(5))
        )
        return photon.flag + flags((PhotonFlag.OUT_OF_RANGE, outside), (PhotonFlag.SHAPE, misshapen))

    return mu, log_variance, flag
