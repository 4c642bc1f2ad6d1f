"""What a model for a count rate does with each photon: its window, flags, arrival and corrections.

The symbols are those of `model.crowding.tail_screen`, `timing` and `corrections`.
"""

from collections.abc import Callable

import numpy as np

from ...model.crowding.stream_kernel import ABSENT
from ...model.crowding.tail_screen import FEWEST_BOXES, SURELY_TWO
from ...model.flags import PhotonFlag
from ...model.front_end.tail_geometry import TailGeometry
from ...model.network.weights import Architecture
from ..dataflow.kernel import Kernel, Values, fetch
from ..dataflow.numbers import (
    Fixed,
    Format,
    Pair,
    maximum,
    minimum,
    overflowed,
    signed,
    squared,
    unsigned,
    where,
)
from ..dataflow.records import Field, Record
from .functions import inverse, root
from .network import LOG_VARIANCE, MU, WINDOW
from .stages import FrontEndKernels, Sweep, cutter_inputs, flags, hand_on
from .tail_lane import BEND, EDGE, noise_gain, of_tails, tail_lane

_LEAST_PATIENCE = 16  # samples for which a whole window stays in its ring
_LIMIT = signed(2, 15)


def tail_kernels(geometry: TailGeometry, architecture: Architecture) -> FrontEndKernels:
    ring = geometry.window + 4 * -(-_LEAST_PATIENCE // (4 * geometry.box))
    lane, sweeps = tail_lane(geometry, ring), (Sweep(0, geometry.window),) * 2
    return FrontEndKernels(
        lane, _cutter(geometry, architecture, lane, sweeps), sweeps, ring, geometry.window, _finish
    )


def _fields(part: str, format_: Format, names: str) -> list[Field]:
    def field(name: str) -> Field:
        return of_tails(name, format_, lambda tails: getattr(getattr(tails, part), name))

    return [field(name) for name in names.split()]


def _cutter(
    geometry: TailGeometry, architecture: Architecture, lane: Kernel, sweeps: tuple[Sweep, ...]
) -> Kernel:
    """The first sweep finds the amplitude, and the second the misfits from that."""
    k, steps, fitted_from = Kernel("cutter"), geometry.window, geometry.lead + geometry.rise_boxes
    photon, (adding, fitting), index, box = cutter_inputs(k, lane, sweeps)
    first, stop = adding & index.equals(0), photon.after + geometry.lead
    filled = (index + photon.lead >= geometry.lead) & (index < stop)
    before, fitted = filled & (index < geometry.lead), filled & (index >= fitted_from)
    decay, box = fetch(_decay_table(geometry), index).decay, [where(filled, part, 0) for part in box]
    x = [(box[0] + (photon.height * decay).floor(16)).to(WINDOW), box[1]]
    k.emit("window", fitting, u=[where(filled, x[part], ABSENT[part]) for part in range(2)])

    def sums(name: str, values: Pair, when: Fixed) -> list[Fixed]:
        return [k.running_sum(f"{name}{n}", where(when, v, 0), first, steps) for n, v in enumerate(values)]

    def worst(name: str, running: Pair) -> Fixed:
        size = squared([part.clip(signed(16, 13)) for part in running]).floor(22)
        return k.running_maximum(name, where(fitting, size, 0), first)

    count = maximum(stop - fitted_from, 0)
    inverse_sum = fetch(_inverse_sums(geometry), count).inverse
    amplitude, across = ((total * inverse_sum).clip(WINDOW) for total in sums("measured", x, adding & fitted))
    amplitude = where(count.equals(0), photon.height, amplitude)
    misfit = worst("misfit", sums("residual", [x[0] - (amplitude * decay).round(14), x[1]], fitting & fitted))
    # What is left of the lead's sum is its running sum from the latest box back.
    left = sums("lead", [where(adding, part, -part) for part in box], before)
    lead_misfit = worst("lead_misfit", [left[part] + where(before, box[part], 0) for part in range(2)])
    overflow = k.running_maximum("overflow", filled & overflowed(x[0]), first) | photon.overflow

    c, tail, height = fetch(_SCREEN, photon.channel), photon.tail, photon.height
    top = noise_gain(c.bend, (tail + height).clip(EDGE))
    unsure, surely_two = _edge_shortfalls(c, photon, amplitude, top)
    measurable = (photon.lead >= FEWEST_BOXES) & (count >= FEWEST_BOXES)
    misshapen = _exceeds(misfit, count, c.misfit_limit + c.misfit_slope * top)
    misshapen |= _exceeds(lead_misfit, photon.lead, c.lead_limit + c.lead_slope * tail)
    doubled = surely_two & measurable & ~photon.clipped
    doubled &= (amplitude > 2 * c.empty_limit) & (amplitude < 2 * c.amplitude_max)
    last = fitting & index.equals(steps - 1)
    hand_on(
        k,
        last,
        architecture,
        *_arrival(c, photon),
        photons=1 + doubled,
        tail=minimum(tail, c.tail_max).clip(EDGE),
        piled=~measurable | unsure | (tail > c.tail_max),
        outside=(amplitude < c.amplitude_min) | (amplitude > c.amplitude_max),
        overflow=overflow,
        flag=flags(
            (PhotonFlag.EMPTY, amplitude < c.empty_limit),
            (PhotonFlag.SATURATED, photon.clipped),
            (PhotonFlag.OPERATING_POINT, photon.elsewhere),
            (PhotonFlag.SHAPE, misshapen),
            (PhotonFlag.TOO_BRIGHT, photon.bright & ~(photon.alone & stop.equals(steps))),
        ),
    )
    k.emit("record", last, shift=_baseline_shift(photon, amplitude, across))
    return k


def _decay_table(geometry: TailGeometry) -> Record:
    """Zero before the photon."""
    decay = np.zeros(unsigned(geometry.window).high + 1)
    decay[geometry.lead : geometry.window] = geometry.decay[geometry.lead :]
    return Record("table_decay", "table", (Field("decay", unsigned(2, 16), lambda _: decay),), len(decay))


def _inverse_sums(geometry: TailGeometry) -> Record:
    """1 / Σ decay, by the number of boxes that are fitted."""
    sums = np.cumsum(geometry.decay[geometry.lead + geometry.rise_boxes :], dtype=float)
    inverses = np.pad(1 / sums, (1, geometry.window + geometry.lead))
    return Record(
        "table_inverse_sum", "table", (Field("inverse", unsigned(8, 17), lambda _: inverses),), len(inverses)
    )


_SCREEN = Record(
    "screen",
    "channel",
    (
        of_tails("bend", BEND, lambda tails: tails.front_end.response.bend, 2),
        of_tails("threshold", unsigned(2, 13), lambda tails: tails.front_end.trigger.threshold),
        *_fields("screen", _LIMIT, "misfit_limit misfit_slope lead_limit lead_slope"),
        *_fields("screen", _LIMIT, "edge_per_amplitude edge_per_tail edge_limit edge_slope"),
        *_fields("screen", _LIMIT, "sharpness sharpness_slope"),
        *_fields("screen", signed(1 / 2, 18), "blunt_limit blunt_slope"),
        *_fields("screen", EDGE, "empty_limit amplitude_min amplitude_max tail_max"),
        *_fields("timing", signed(64, 9), "delay tail_delay top_delay"),
        *_fields("timing", unsigned(64, 12), "variance"),
        *_fields("timing", unsigned(16, 20), "inner_variance outer_variance"),
    ),
)


def _exceeds(worst: Fixed, boxes: Fixed, limit: Fixed) -> Fixed:
    """√(worst / boxes) > limit"""
    limit = limit.clip(unsigned(8, 14))
    return worst > (limit * limit).floor(20) * boxes


def _edge_shortfalls(c: Values, photon: Values, amplitude: Fixed, top: Fixed) -> tuple[Fixed, Fixed]:
    """Whether the edge is too low or too blunt for one photon, and whether by enough to count two."""
    low = (
        (c.edge_per_amplitude * amplitude).floor(16)
        + (c.edge_per_tail * photon.tail).floor(16)
        - photon.height
    )
    sharpness = c.sharpness + (c.sharpness_slope * inverse(top, unsigned(16, 13))).floor(15)
    blunt = (photon.height * sharpness).floor(18) - photon.sharpness
    low_limit = (c.edge_limit + (c.edge_slope * top).floor(16)).clip(unsigned(16, 16))
    blunt_limit = (c.blunt_limit + (c.blunt_slope * top).floor(18)).clip(unsigned(16, 18))
    unsure = (low > low_limit) | (low + 2 * low_limit < 0) | (blunt > blunt_limit)
    return unsure, (low > low_limit * SURELY_TWO) | (blunt > blunt_limit * SURELY_TWO)


def _arrival(c: Values, photon: Values) -> tuple[Fixed, Fixed]:
    """After the trigger's sample, and its σ."""
    tail, height = photon.tail, maximum(photon.height, c.threshold)
    fraction = photon.slope * inverse(photon.curvature, unsigned(4096, 12)) * 0.5
    late = where(photon.curvature.equals(0), 0, fraction.clip(signed(0.5, 10))) - c.delay
    for delay, level in (c.tail_delay, tail), (c.top_delay, tail + height):
        late -= (delay * inverse(noise_gain(c.bend, level.clip(EDGE)), unsigned(16, 13))).floor(10)
    middle = noise_gain(c.bend, (tail + height * 0.5).clip(EDGE)).clip(unsigned(256, 9))
    spread = (c.inner_variance + (c.outer_variance * (middle * middle).floor(9)).floor(20)).clip(
        unsigned(64, 20)
    )
    over = inverse(height, unsigned(128, 10))
    variance = c.variance + (spread * (over * over).floor(10)).floor(14)
    return late, root(variance.clip(unsigned(4096, 14)), unsigned(64, 8))


def _baseline_shift(photon: Values, a: Fixed, across: Fixed) -> Fixed:
    """Of μ, for a photon in a record. The core sees only streams, and does not hold these constants."""
    fields = _fields("baseline", signed(256, 14), "usual usual_slope weight weight_slope weight_square")
    c = fetch(Record("baseline", "channel", tuple(fields)), photon.channel)
    unusual = across - (a * (c.usual + (c.usual_slope * a).round(14))).round(14)
    weight = c.weight + (a * (c.weight_slope + (c.weight_square * a).round(14))).round(14)
    return (unusual.clip(WINDOW) * weight).clip(MU)


_CORRECTION = Record(
    "correction",
    "channel",
    (
        *_fields("correction", signed(4, 14), "shift shift_mu shift_tail"),
        *_fields("correction", signed(16, 10), "widening widening_mu widening_tail level level_mu"),
        *_fields("correction", signed(32, 10), "limit limit_mu limit_square"),
        *_fields("correction", signed(32, 9), "mu_min mu_max"),
    ),
)


def _finish(
    k: Kernel, photon: Values, mu: Fixed, log_variance: Fixed
) -> tuple[Fixed, Fixed, Callable[[Fixed, Fixed], Fixed]]:
    c, tail, mu = fetch(_CORRECTION, photon.channel), photon.tail, mu + k.input("shift", MU)
    held = minimum(maximum(mu.floor(12), c.mu_min), c.mu_max)

    def by_tail(constant: Fixed, by_mu: Fixed, by_itself: Fixed) -> Fixed:
        return (tail * (constant + (by_mu * held).floor(16) + (by_itself * tail).floor(16))).floor(18)

    mu = (mu + by_tail(c.shift, c.shift_mu, c.shift_tail)).to(MU)
    widening = by_tail(c.widening, c.widening_mu, c.widening_tail) + c.level + (c.level_mu * held).floor(14)
    log_variance = (log_variance + widening).to(LOG_VARIANCE)
    too_wide = log_variance > c.limit + (held * (c.limit_mu + (c.limit_square * held).floor(12))).floor(12)

    def flag(_: Fixed, outside: Fixed) -> Fixed:
        piled = PhotonFlag.PILE_UP, photon.piled | too_wide
        return photon.flag + flags(piled, (PhotonFlag.OUT_OF_RANGE, photon.outside | outside))

    return mu, log_variance, flag
