"""What a model for a count rate does with each sample: `model.crowding.stream_kernel` in integers.

The tracker follows gain · (q - rest), here `drift`, so that it need not divide by the gain.
"""

from collections.abc import Callable, Sequence
from typing import Any

from ...model.crowding.response import LEAST_DIVISOR
from ...model.crowding.stream_kernel import CLIPPING_LEVEL, GAPS_AVERAGED, LONGEST_GAP_AVERAGED
from ...model.crowding.tail_screen import BRIGHTER, NOISE_ERRORS, NOISE_TOLERANCE
from ...model.front_end.screen import FLAT_TOP_SAMPLES
from ...model.front_end.tail_geometry import TICK, TailGeometry
from ..dataflow.kernel import Kernel, Values, fetch
from ..dataflow.numbers import (
    BIT,
    Fixed,
    Format,
    Pair,
    any_of,
    complex_product,
    dot,
    maximum,
    minimum,
    overflowed,
    signed,
    squared,
    unsigned,
    where,
)
from ..dataflow.records import Field, Record
from .functions import inverse
from .stages import COUNTS, at_full_scale, counter, is_peak, lane_inputs, store, whole_taps

EDGE, BEND, BOX = signed(8, 12), signed(8, 14), signed(8, 14)
NOISE_GAIN = unsigned(1024, 12)

_LOOP, _LINEAR, _GAP = signed(8, 14), signed(16, 11), unsigned(1 << 18)


def of_tails(name: str, format_: Format, value: Callable[[Any], Any], count: int = 1) -> Field:
    """A field from the model's `Tails`."""
    return Field(name, format_, lambda model: value(model.estimator.tails), count)


def _constants(geometry: TailGeometry) -> Record:
    def response(name: str, format_: Format, value: Callable[[Any], Any], count: int = 1) -> Field:
        return of_tails(name, format_, lambda tails: value(tails.front_end.response), count)

    def trigger(name: str, format_: Format) -> Field:
        return of_tails(name, format_, lambda tails: getattr(tails.front_end.trigger, name))

    fields = (
        Field("rest", COUNTS, lambda m: m.estimator.tails.front_end.response.rest * m.counts_per_unit, 2),
        Field(
            "gain",
            signed(1 / 32, 29),
            lambda m: m.estimator.tails.front_end.response.gain / m.counts_per_unit,
            2,
        ),
        response("bend", BEND, lambda r: r.bend, 2),
        response("memory", signed(2, 14), lambda r: [r.memory_re, r.memory_im], 2),
        response("memory_rate", unsigned(1 / 4, 22), lambda r: r.memory_rate),
        response("linear", signed(1 / 2, 22), lambda r: geometry.ratio - 1 + r.decay_rate),
        response("quadratic", signed(1, 22), lambda r: r.decay_rate * r.recombination),
        of_tails("edge_gain", unsigned(8, 14), lambda tails: tails.front_end.trigger.gain),
        trigger("threshold", unsigned(2, 13)),
        trigger("tail_threshold", signed(1, 15)),
        trigger("trained_gap", _GAP),
        of_tails("noise", unsigned(1, 16), lambda tails: tails.screen.noise),
        of_tails("moved_limit", unsigned(8, 12), lambda tails: tails.screen.moved_limit),
    )
    return Record("sample", "channel", fields)


def noise_gain(bend: Pair, level: Fixed) -> Fixed:
    """g(level)"""
    parts = 1 + (bend[0] * level).floor(12), (bend[1] * level).floor(12)
    return squared([part.clip(signed(32, 12)) for part in parts]).clip(NOISE_GAIN)


def tail_lane(geometry: TailGeometry, ring: int) -> Kernel:
    k = Kernel("lane")
    channel, z, stop = lane_inputs(k)
    # For records alone: whether the tracker stands still, and whether to trigger here regardless.
    frozen, forced = k.input("frozen", BIT), k.input("forced", BIT)
    c = fetch(_constants(geometry), channel)
    drift = [k.state(f"drift{part}", signed(8, 21)) for part in range(2)]
    w = complex_product(c.gain, [z[part] - c.rest[part] for part in range(2)])
    w = [(w[part].floor(21) - drift[part]).to(_LOOP) for part in range(2)]
    clips = at_full_scale(z) | _flat(k, z) & (squared(w).floor(10) > CLIPPING_LEVEL)
    y, memories = _linearised(k, geometry, c, w)

    taps, _ = whole_taps(geometry.taps[::-1])
    re = k.history("re", y[0], max(len(taps) - 1, geometry.delay + 1))
    im = k.history("im", y[1], geometry.delay + 1)
    edge = (dot(taps.tolist(), re[: len(taps)]).clip(signed(64, 16)) * c.edge_gain).to(EDGE)
    edges, reach = k.history("edge", edge, 2 * geometry.reach), geometry.reach
    height, tail = edges[reach], k.state("tail", signed(16, 21))
    under = tail.clip(EDGE)
    higher = (c.tail_threshold * (noise_gain(c.bend, under) - 1)).floor(13)
    fires = is_peak(edges, reach) & (height > c.threshold) & (height > c.threshold + higher)
    fires = (fires | forced) & ~stop
    with_photon = (tail + where(fires, height, 0)).to(tail.format)
    k.keep(tail, _decayed(with_photon, geometry).wrap(tail.format))

    since = counter(k, "since", LONGEST_GAP_AVERAGED * _GAP.high, fires)
    gap, (now, before) = k.states["since"], (geometry.delay, geometry.delay + 1)
    values = [re[now] - with_photon.round(13), im[now], abs(re[now] - re[before]) + abs(im[now] - im[before])]
    sums, whole = _boxes(k, geometry.box, values, fires, stop)
    box = [(part * (1 / geometry.box)).to(BOX) for part in sums[:2]]
    place, end = store(k, whole, box, ring)
    elsewhere = _track(k, geometry, c, drift, sums, whole & (since >= geometry.quiet_samples), frozen)

    # Clipping shows at the input, which is ahead of the boxes. An overflow lingers in the filters.
    clipped = _lately(k, "clipped", clips, geometry.delay)
    overflow = _lately(k, "overflow", overflowed(*box, *y, *memories, edge) & ~stop, geometry.quiet_samples)
    boxes, most = k.state("boxes", unsigned(geometry.window + 1)), geometry.window - geometry.lead
    counted = where(fires, 0, boxes) + (whole & (fires | (boxes < geometry.window)))
    counted = k.keep(boxes, counted.wrap(boxes.format))
    known = {
        "height": height,
        "tail": under,
        "slope": (edges[reach - 1] - edges[reach + 1]).clip(signed(2, 12)),
        "curvature": (2 * height - edges[reach - 1] - edges[reach + 1]).clip(unsigned(4, 12)),
        "sharpness": (height - (edges[reach - reach // 2] + edges[reach + reach // 2]) * 0.5).clip(
            signed(2, 13)
        ),
        "lead": minimum(maximum(boxes - geometry.rise_boxes, 0), geometry.lead),
        "alone": gap >= geometry.lone_samples,
        "bright": _too_bright(k, c, gap, fires & ~frozen, frozen),
        "elsewhere": elsewhere,
    }
    pending = {name: _held(k, name, value, fires) for name, value in known.items()}
    for name, spoilt in ("clipped", clipped), ("overflow", overflow):
        pending[name] = state = k.state(f"photon_{name}", BIT)
        k.keep(state, state & ~fires | spoilt)

    # A window closes when it is full, or at the next photon, whose first box may end in the same step.
    start_up = 2 * geometry.edge_samples - 1 + reach
    listed, is_open = frozen | (counter(k, "age", start_up) >= start_up), k.state("open", BIT)
    full = whole & ~fires & counted.equals(most)
    k.keep(is_open, where(fires, listed, is_open & ~full))
    after = where(fires, boxes, counted).wrap(unsigned(most + 1))
    back = after + geometry.lead + (whole & fires)
    ago = gap.wrap(unsigned((most + 1) * geometry.box)) + (geometry.edge_samples - 1 + reach)
    patience = maximum(ring - back, 0) * geometry.box
    closes = is_open & (fires | full | stop)
    k.emit("photon", closes, end=end, back=back, ago=ago, patience=patience, after=after, **pending)
    k.restart(stop, but=place)
    return k


def _decayed(x: Fixed, geometry: TailGeometry) -> Fixed:
    """ρ x"""
    return x - (x * (1 - geometry.ratio)).round(x.point)


def _linearised(k: Kernel, geometry: TailGeometry, c: Values, w: Pair) -> tuple[list[Fixed], list[Fixed]]:
    """y, and the next m and c."""
    bent = complex_product(c.bend, w)
    conjugate = (1 - bent[0]).to(_LOOP), bent[1].to(_LOOP)
    scale = inverse(maximum(squared(conjugate).floor(19), LEAST_DIVISOR), unsigned(128, 19))
    n = [(part.to(_LOOP) * scale).to(signed(16, 18)) for part in complex_product(w, conjugate)]
    memory, carried = k.state("memory", signed(16, 22)), k.state("carried", signed(16, 20))
    # y is rounded from many more bits. Halves go up, which would otherwise shift the tracked point.
    p = [n[part] - (c.memory[part] * memory).floor(18) for part in range(2)]
    level = p[0].to(signed(16, 13))
    growth = (c.linear + (c.quadratic * level).floor(22)).to(signed(8, 22))
    following = [
        k.keep(memory, memory + (c.memory_rate * (n[0] - memory).clip(signed(16, 13))).round(22)),
        k.keep(carried, _decayed(carried, geometry) + (level * growth).round(20)),
    ]
    return [(p[0] + carried).to(_LINEAR), p[1].to(_LINEAR)], following


def _flat(k: Kernel, z: Pair) -> Fixed:
    """Whether I or Q has stayed at one value. A Q of zero is that of a detector with one signal."""
    stays = []
    for name, part in zip("iq", z, strict=True):
        moved = ~part.equals(k.history(f"last_{name}", part, 1)[1])
        stays.append(counter(k, f"stay_{name}", FLAT_TOP_SAMPLES, moved) >= FLAT_TOP_SAMPLES - 1)
    return any_of([stays[0], stays[1] & ~z[1].equals(0)])


def _boxes(
    k: Kernel, box: int, values: Sequence[Fixed], fires: Fixed, stop: Fixed
) -> tuple[list[Fixed], Fixed]:
    """The sums over this box so far, and whether that is whole."""
    filled = k.state("filled", unsigned(box))
    before = where(fires, 0, filled)
    whole = before.equals(box - 1)
    k.keep(filled, where(whole, 0, before + 1).wrap(filled.format))
    return [
        k.running_sum(f"sum{n}", value, before.equals(0), box) for n, value in enumerate(values)
    ], whole & ~stop


def _track(
    k: Kernel,
    geometry: TailGeometry,
    c: Values,
    drift: Pair,
    sums: Sequence[Fixed],
    is_quiet: Fixed,
    frozen: Fixed,
) -> Fixed:
    """Follows the quiescent point and the noise. Returns whether those are, so far, not the calibration's."""
    most_fresh = geometry.settling_samples + TICK + geometry.box
    quiet, noise = (
        k.state("quiet", unsigned(geometry.tracking_samples + 1)),
        k.state("noise", unsigned(8, 20)),
    )
    tick, is_quiet = k.state("tick", unsigned(TICK)), is_quiet & ~frozen
    k.keep(tick, (tick + 1).wrap(tick.format))
    added = where(is_quiet, geometry.box, 0)
    samples = k.keep(quiet, minimum(quiet + added, geometry.tracking_samples))
    update = tick.equals(TICK - 1) & (samples >= geometry.settling_samples)
    weight = inverse(samples, unsigned(2 / geometry.settling_samples, 16 + samples.node.bits - 4))
    errors = [*sums[:2], sums[2] - (noise * geometry.box).floor(11)]
    for number, (value, error) in enumerate(zip([*drift, noise], errors, strict=True)):
        earlier = k.state(f"error{number}", signed(2 * most_fresh, 11))
        total = (earlier + where(is_quiet, error, 0)).clip(earlier.format)
        k.keep(earlier, where(update, 0, total))
        k.keep(value, value + where(update, (total * weight).round(value.point), 0))

    moved = squared([part.floor(14) for part in drift]).floor(20) > (c.moved_limit * c.moved_limit).floor(20)
    # |noise - usual| > (tolerance + errors / √N) · usual
    excess = (abs(noise.floor(16) - c.noise) - (c.noise * NOISE_TOLERANCE).floor(16)).clip(unsigned(2, 16))
    noisy = (excess * excess).floor(28) * quiet > (c.noise * c.noise).floor(28) * NOISE_ERRORS**2
    return (quiet < geometry.settling_samples) | moved | noisy


def _lately(k: Kernel, name: str, event: Fixed, steps: int) -> Fixed:
    """Whether it happened in this step, or in the `steps` before."""
    left = k.state(name, unsigned(steps + 1))
    k.keep(left, where(event, steps, maximum(left - 1, 0)))
    return event | ~left.equals(0)


def _too_bright(k: Kernel, c: Values, gap: Fixed, counts: Fixed, frozen: Fixed) -> Fixed:
    """The state is the mean gap less the trained one, so that it starts from zero."""
    excess = k.state("gap_excess", signed(LONGEST_GAP_AVERAGED * _GAP.high, 3))
    change = (minimum(gap, c.trained_gap * LONGEST_GAP_AVERAGED) - c.trained_gap - excess) * (
        1 / GAPS_AVERAGED
    )
    following = (excess + change.round(3)).wrap(excess.format)
    k.keep(excess, where(counts, following, excess))
    return where(frozen, excess, following).floor(0) < (c.trained_gap * (1 / BRIGHTER - 1)).floor(0)


def _held(k: Kernel, name: str, value: Fixed, when: Fixed) -> Fixed:
    """The value as it was at the last earlier step `when`."""
    return k.history(f"photon_{name}", value, 1, when)[1]
