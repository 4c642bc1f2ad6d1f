"""The compiled front end for crowded data: causal, with a fixed amount of work for each sample.

1. Undo the `response`, so that every photon adds energy · ρᵗ to y, whatever it lands on:

       w = gain · (z - rest),    n = w / (1 - bend · w),    p = n - memory · m,    y = p + c
       m ← m + memory_rate · (Re n - m)
       c ← ρ c + Re p · (ρ - 1 + decay_rate · (1 + recombination · Re p))

2. Trigger on the peaks of an edge filter of Re y. Each adds its height to `tail`, which decays by ρ: the sum
   of the photons so far.
3. Average y - tail in boxes, which start afresh at each photon. A photon's window is the boxes since the last
   photon and those up to the next, with its own height put back. The rest of the window holds `ABSENT`.
4. Long after a photon, y - tail is the error of `rest`, which follows it slowly.

All is in double precision, so that the windows, rounded to single, are the same on every machine. The steps
are those of `venom_tails.h`, rearranged for a vector unit: samples go a tick at a time, and a box is summed
only if a window needs it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.cpython.unsafe import numbers

from ..front_end.screen import FLAT_TOP_SAMPLES
from ..front_end.tail_geometry import TICK
from ..jit import cached_jit
from ..vectors import (
    WIDTH,
    Doubles,
    at_least,
    delayed,
    distance,
    equal,
    greater,
    last,
    load,
    maximum,
    store,
    total,
    zeros,
)
from .response import LEAST_DIVISOR

ABSENT = (0.0, -0.5)
GAPS_AVERAGED = 64
LONGEST_GAP_AVERAGED = 4  # trained gaps: a dark spell must not hide the bright one after it
CLIPPING_LEVEL = 0.1  # below this |w|², samples that repeat are quiet rather than clipped

EDGE = np.dtype(
    [
        ("record", "i8"),
        ("sample", "i8"),  # at which the edge filter peaks
        ("fraction", "f8"),  # of a sample, from a parabola through that peak
        ("height", "f8"),  # of the peak, in units of the highest line
        ("sharpness", "f8"),  # how far it stands above the mean of the values half a reach either side
        ("tail", "f8"),  # what earlier photons have left
        ("gap", "i4"),  # samples since the last photon
        ("mean_gap", "f8"),  # and a running mean of those
        ("lead", "i4"),  # whole boxes before the photon, clear of the last one's rise
        ("after", "i4"),  # and whole boxes from it on
        ("amplitude", "f8"),  # the mean of those after its rise, over the mean of ρᵗ
        ("across", "f8"),  # likewise of their imaginary parts
        ("misfit", "f8"),  # the largest running sum of their residuals from amplitude · ρᵗ, over √boxes
        ("lead_misfit", "f8"),  # and of the boxes before it
        ("quiet", "i4"),  # samples that `rest` and `noise` come from
        ("rest_re", "f8"),  # the quiescent point, in the records' units
        ("rest_im", "f8"),
        ("noise", "f8"),  # mean |ΔRe y| + |ΔIm y| between quiet samples
        ("tracked", "?"),  # that point was tracked through a stream, not taken from one record
        ("clipped", "?"),
        ("primary", "?"),  # the photon that its record was triggered on
    ],
    align=True,
)
"""What the front end knows of a photon, beside its window."""

STATE = np.dtype(
    [
        *((name, "f8") for name in ("m", "c", "tail")),  # the tail where the unfinished box begins
        *((name, "i8") for name in ("sample", "head")),  # the next sample, and its place in `Channel.re`
        *((name, "i8") for name in ("since", "filled", "boxes")),  # since the last photon
        # The tracker. `steps` sums |Δy| and `error` sums y - tail, over `fresh` samples not yet counted in.
        *((name, "f8") for name in ("rest_re", "rest_im", "noise", "error_re", "error_im", "steps")),
        *((name, "i8") for name in ("quiet", "fresh")),
        *((name, "f8") for name in ("mean_gap", "exposure", "last_re", "last_im")),
        *((name, "u8") for name in ("repeats_re", "repeats_im")),  # a bit for each of the last tick's samples
        *((name, "i8") for name in ("clipped", "forced")),
        *((name, "?") for name in ("pending", "tracking", "counting")),
    ],
    align=True,
)
TAPS_AT_ONCE = 16  # the edge filter is padded to a multiple of this

_COUNTED = np.repeat([1.0, 0.0], WIDTH)
_NEVER = -(1 << 40)
_LONGEST_GAP = 1 << 30  # fits the row
_FLOOR = 1e-30  # keeps noiseless data out of the slow subnormal range


class Channel(NamedTuple):
    """A resonator's constants and tables, and what its data have left."""

    constants: np.ndarray  # one record
    taps: np.ndarray
    decay: np.ndarray
    powers: np.ndarray  # ρ⁰, ρ¹ … for a tick and the history
    memory_powers: np.ndarray  # those of 1 - memory_rate, up to `WIDTH`
    state: np.ndarray  # one `STATE`
    pending: np.ndarray  # one `EDGE`, of the photon whose window is open
    window: np.ndarray  # (window, 2)
    # Re y, Im y and the edge filter's output. When they are full, the last `history` move to the front.
    re: np.ndarray
    im: np.ndarray
    edges: np.ndarray


# Without reference counts, which would cost more than the arithmetic. Such a function cannot allocate.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True, "_nrt": False}
_INLINING: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
_compiled = cached_jit(**_OPTIONS)
_trailing_zeros: Any = numbers.trailing_zeros
_inlined: Any = njit(**_INLINING)


@_compiled
def reset(channel: Channel, sample: int) -> None:
    c, s = channel.constants[0], channel.state[0]
    s.rest_re, s.rest_im = c.rest_re, c.rest_im
    s.error_re = s.error_im = s.steps = s.noise = 0.0
    s.quiet = s.fresh = 0
    s.tracking, s.counting = False, True
    _restart(channel, sample)


@_inlined
def _restart(channel: Channel, sample: int) -> None:
    """From nothing: data that begin on a tail then show an edge, which accounts for that tail."""
    s = channel.state[0]
    s.m = s.c = s.tail = 0.0
    s.since = s.filled = s.boxes = s.repeats_re = s.repeats_im = 0
    s.sample, s.forced, s.clipped, s.pending = sample, _NEVER, _NEVER, False
    s.head = channel.constants[0].history
    for k in range(s.head):
        channel.re[k] = channel.im[k] = channel.edges[k] = 0


@_inlined
def _take_tick(tick: np.ndarray, signals: int, channel: Channel) -> None:
    """Puts its z at the head of `re` and `im`. What lies beyond a short tick has no effect on its samples."""
    s, history = channel.state[0], channel.constants[0].history
    if s.head + TICK + WIDTH > len(channel.re):  # A load may begin at the tick's last sample.
        for series in (channel.re, channel.im, channel.edges):
            for k in range(0, history, WIDTH):
                store(series, k, load(series, s.head - history + k))
        s.head = history
    re, im = channel.re[s.head :], channel.im[s.head :]
    if signals == 2:
        for k in range(len(tick) // 2):
            re[k], im[k] = tick[2 * k], tick[2 * k + 1]
    else:
        for k in range(len(tick)):
            re[k], im[k] = tick[k], s.rest_im


@_inlined
def _long_runs(repeats: np.uint64, earlier: np.uint64) -> np.uint64:
    """The bits of the samples that end a flat top."""
    held = repeats
    for back in range(1, FLAT_TOP_SAMPLES - 1):
        held &= (repeats << np.uint64(back)) | (earlier >> np.uint64(TICK - back))
    return held


@_inlined
def _clips(channel: Channel, count: int, signals: int) -> bool:
    """Whether a signal stays at one value, far from the quiescent point, for as long as clipping would."""
    c, s = channel.constants[0], channel.state[0]
    re, im = channel.re[s.head :], channel.im[s.head :]
    bits_re, bits_im = int(re[0] == s.last_re), int(im[0] == s.last_im)
    for k in range(0, TICK, WIDTH):
        bits_re |= equal(load(re, k), load(re, k + 1)) << (k + 1)
        bits_im |= equal(load(im, k), load(im, k + 1)) << (k + 1)
    repeats_re, repeats_im = np.uint64(bits_re), np.uint64(bits_im * (signals - 1))
    flat = _long_runs(repeats_re, s.repeats_re) | _long_runs(repeats_im, s.repeats_im)
    s.repeats_re, s.repeats_im, s.last_re, s.last_im = repeats_re, repeats_im, re[count - 1], im[count - 1]
    for k in range(count if flat else 0):
        away = (re[k] - s.rest_re) ** 2 + (im[k] - s.rest_im) ** 2
        if (flat >> np.uint64(k)) & np.uint64(1) and away * (c.gain_re**2 + c.gain_im**2) > CLIPPING_LEVEL:
            return True
    return False


@_inlined
def _recur(inflow: Doubles, first: float, powers: np.ndarray) -> tuple[Doubles, float]:
    """x[0] … x[7], where x[0] is `first` and x[k + 1] = powers[1] · x[k] + inflow[k]; and then x[8]."""
    sums = inflow + powers[1] * delayed(inflow, 1)
    sums = sums + powers[2] * delayed(sums, 2)
    sums = sums + powers[4] * delayed(sums, 4)
    return delayed(sums, 1) + first * load(powers, 0), last(sums) + first * powers[WIDTH]


@_inlined
def _linearise(channel: Channel) -> None:
    """From z to n, p and y, in place. In one loop the three steps would wait for each other."""
    c, s = channel.constants[0], channel.state[0]
    re, im, m, carried = channel.re[s.head :], channel.im[s.head :], s.m + _FLOOR, s.c + _FLOOR
    for k in range(0, TICK, WIDTH):
        z_re, z_im = load(re, k) - s.rest_re, load(im, k) - s.rest_im
        w_re, w_im = c.gain_re * z_re - c.gain_im * z_im, c.gain_re * z_im + c.gain_im * z_re
        d_re, d_im = 1 - c.bend_re * w_re + c.bend_im * w_im, -c.bend_re * w_im - c.bend_im * w_re
        inverse = 1 / maximum(d_re * d_re + d_im * d_im, LEAST_DIVISOR)
        store(re, k, (w_re * d_re + w_im * d_im) * inverse)
        store(im, k, (w_im * d_re - w_re * d_im) * inverse)
    for k in range(0, TICK, WIDTH):
        memory, m = _recur(c.memory_rate * load(re, k), m, channel.memory_powers)
        store(re, k, load(re, k) - c.memory_re * memory)
        store(im, k, load(im, k) - c.memory_im * memory)
    linear, quadratic = c.ratio - 1 + c.decay_rate, c.decay_rate * c.recombination
    for k in range(0, TICK, WIDTH):
        p = load(re, k)
        lost, carried = _recur(p * (linear + quadratic * p), carried, channel.powers)
        store(re, k, p + lost)
    s.m, s.c = m, carried


@_inlined
def _four_taps(sums: Doubles, taps: np.ndarray, y: np.ndarray, k: int) -> Doubles:
    """Every fourth, so that neighbouring sums need the same registers of y."""
    sums = sums + taps[0] * load(y, k) + taps[4] * load(y, k + 4)
    return sums + taps[8] * load(y, k + 8) + taps[12] * load(y, k + 12)


@_inlined
def _filter_edges(channel: Channel) -> None:
    head, length = channel.state[0].head, len(channel.taps)
    for start in range(head, head + TICK, 4 * WIDTH):
        a = b = c = d = zeros()
        for block in range(0, length, TAPS_AT_ONCE):
            for j in range(block, block + 4):
                taps, y = channel.taps[j:], channel.re[start + 1 - length + j :]
                a, b = _four_taps(a, taps, y, 0), _four_taps(b, taps, y, WIDTH)
                c, d = _four_taps(c, taps, y, 2 * WIDTH), _four_taps(d, taps, y, 3 * WIDTH)
        for k, sums in enumerate((a, b, c, d)):
            store(channel.edges, start + k * WIDTH, sums)


@_inlined
def _summits(edges: np.ndarray, first: int, threshold: float) -> int:
    """A bit for each of a tick's edges from `first` on that stands above the threshold and its neighbours."""
    bits = 0
    for k in range(0, TICK, WIDTH):
        heights, floor = load(edges, first + k), maximum(load(edges, first + k - 1), threshold)
        bits |= (greater(heights, floor) & at_least(heights, load(edges, first + k + 1))) << k
    return bits


@_inlined
def _is_peak(edges: np.ndarray, at: int, reach: int) -> bool:
    apart = 1
    while apart <= reach and edges[at - apart] < edges[at] >= edges[at + apart]:
        apart += 1
    return apart > reach


@_inlined
def _average_gap(channel: Channel, gap: float) -> None:
    c, s = channel.constants[0], channel.state[0]
    s.mean_gap += (min(gap, LONGEST_GAP_AVERAGED * c.trained_gap) - s.mean_gap) / GAPS_AVERAGED


@_inlined
def _average_boxes(channel: Channel, start: int, tail: float, boxes: np.ndarray) -> None:
    """Fills `boxes` with the means of y - tail, from the sample `start`, where the tail is `tail`."""
    c, re, im = channel.constants[0], channel.re[start:], channel.im[start:]
    box, share, fall = np.uint64(c.box), 1 / c.box, float(channel.powers[c.box])
    tail, at = tail * (1 - fall) / (1 - c.ratio), np.uint64(0)
    for k in range(len(boxes)):
        sum_re, sum_im, stop = -tail, 0.0, at + box
        while at < stop:
            sum_re, sum_im, at = sum_re + re[at], sum_im + im[at], at + np.uint64(1)
        boxes[k, 0], boxes[k, 1], tail = sum_re * share, sum_im * share, tail * fall


@_inlined
def _open_window(channel: Channel, at: int, start: int, sample: int) -> None:
    """For the photon at `sample`, whose edge peaks at `edges[at]` and whose first box begins at `start`."""
    c, s, photon = channel.constants[0], channel.state[0], channel.pending[0]
    edges, window = channel.edges, channel.window
    slope, curvature = (edges[at + 1] - edges[at - 1]) / 2, 2 * edges[at] - edges[at + 1] - edges[at - 1]
    photon.sample, photon.height, photon.tail = sample, edges[at], s.tail * channel.powers[s.filled]
    photon.fraction = min(max(slope / curvature, -0.5), 0.5) if curvature > 0 else 0.0
    photon.sharpness = edges[at] - (edges[at - c.reach // 2] + edges[at + c.reach // 2]) / 2
    photon.gap, photon.lead = min(s.since, _LONGEST_GAP), min(max(s.boxes - c.rise_boxes, 0), c.lead)
    if s.tracking:
        _average_gap(channel, s.since)
    photon.mean_gap = s.mean_gap
    photon.quiet, photon.noise = s.quiet, s.noise
    photon.rest_re, photon.rest_im = s.rest_re, s.rest_im
    photon.tracked, photon.clipped, photon.primary = s.tracking, s.clipped > sample, False
    lead, back = window[c.lead - photon.lead : c.lead], photon.lead * c.box
    _average_boxes(channel, start - s.filled - back, s.tail / channel.powers[back], lead)
    total_re = total_im = worst = 0.0
    for k in range(len(lead) - 1, -1, -1):
        total_re, total_im = total_re + lead[k, 0], total_im + lead[k, 1]
        worst = max(worst, total_re**2 + total_im**2)
    photon.lead_misfit = math.sqrt(worst / max(photon.lead, 1))
    s.tail, s.pending = photon.tail + photon.height, True
    s.since = s.boxes = s.filled = 0


@_inlined
def _close_window(channel: Channel, rows: np.ndarray, windows: np.ndarray, row: int) -> int:
    """Write the pending photon, if there is one, and return the next free row."""
    c, s, photon = channel.constants[0], channel.state[0], channel.pending[0]
    if not s.pending:
        return row
    s.pending, photon.after = False, min(s.boxes, c.window - c.lead)
    after, decay, height = (
        channel.window[c.lead : c.lead + photon.after],
        channel.decay[c.lead :],
        photon.height,
    )
    for k in range(len(after)):
        after[k, 0] += height * decay[k]
    risen, decay = after[c.rise_boxes :], decay[c.rise_boxes :]
    measured = expected = total_re = total_im = worst = 0.0
    for k in range(len(risen)):
        measured, expected = measured + risen[k, 0], expected + decay[k]
    amplitude = measured / expected if len(risen) else height
    for k in range(len(risen)):
        total_re, total_im = total_re + (risen[k, 0] - amplitude * decay[k]), total_im + risen[k, 1]
        worst = max(worst, total_re**2 + total_im**2)
    photon.amplitude, photon.misfit = amplitude, math.sqrt(worst / max(len(risen), 1))
    photon.across = total_im / expected if len(risen) else 0.0
    rows[row] = channel.pending[0]
    window, first = windows[row], c.lead - photon.lead
    for k in range(len(window)):
        window[k, 0], window[k, 1] = ABSENT
    filled, written = channel.window[first : c.lead + photon.after], window[first:]
    for k in range(len(filled)):
        written[k, 0], written[k, 1] = filled[k, 0], filled[k, 1]
    return row + 1


@_inlined
def _count_quiet(channel: Channel, start: int, stop: int, fallen: float) -> None:
    """These samples, over which the tail has `fallen` by so much, go to the tracker."""
    s, re, im = channel.state[0], channel.re, channel.im
    steps = sum_re = sum_im = zeros()
    for k in range(start, stop, WIDTH):
        y_re, y_im, counted = load(re, k), load(im, k), load(_COUNTED, max(WIDTH + k - stop, 0))
        steps = steps + counted * (distance(y_re, load(re, k - 1)) + distance(y_im, load(im, k - 1)))
        sum_re, sum_im = sum_re + counted * y_re, sum_im + counted * y_im
    s.error_re += total(sum_re) - fallen / (1 - channel.constants[0].ratio)
    s.error_im, s.steps = s.error_im + total(sum_im), s.steps + total(steps)
    s.quiet, s.fresh = s.quiet + stop - start, s.fresh + stop - start


@_inlined
def _advance(channel: Channel, start: int, stop: int) -> None:
    """Over these samples of y, among which none triggers: the boxes that they complete."""
    c, s, powers = channel.constants[0], channel.state[0], channel.powers
    first, boxes = start - s.filled, (s.filled + stop - start) // c.box
    length = boxes * c.box
    if s.pending:
        _average_boxes(channel, first, s.tail, channel.window[c.lead + s.boxes : c.lead + s.boxes + boxes])
    # The boxes that end too soon after the last photon to be quiet.
    loud = max(c.quiet_samples - s.since + s.filled, 0)
    if s.counting and loud < length:
        loud -= loud % c.box if loud else 0
        _count_quiet(channel, first + loud, first + length, s.tail * (powers[loud] - powers[length]))
    s.tail, s.filled = s.tail * powers[length] + _FLOOR, stop - first - length
    s.boxes, s.since = s.boxes + boxes, s.since + stop - start


@_inlined
def _follow_rest(channel: Channel) -> None:
    """A running mean at first, and later an exponential one."""
    c, s = channel.constants[0], channel.state[0]
    if s.quiet < c.settling_samples:
        return
    s.quiet = min(s.quiet, c.tracking_samples)
    s.noise += (s.steps - s.fresh * s.noise) / s.quiet
    if s.tracking:
        share = 1 / (s.quiet * (c.gain_re**2 + c.gain_im**2))
        s.rest_re += (s.error_re * c.gain_re + s.error_im * c.gain_im) * share
        s.rest_im += (s.error_im * c.gain_re - s.error_re * c.gain_im) * share
        s.error_re = s.error_im = 0.0
    s.steps, s.fresh = 0.0, 0


@_compiled
def run(
    flat: np.ndarray,  # each sample's signals in turn
    signals: int,
    ends: bool,  # nothing follows. Otherwise there must be a whole number of ticks.
    channel: Channel,
    rows: np.ndarray,
    windows: np.ndarray,
    row: int,
    linear: np.ndarray,
) -> tuple[int, int]:
    """The samples used and the next free row. It stops early where the rows might run out."""
    c, s, edges, samples = channel.constants[0], channel.state[0], channel.edges, len(flat) // signals
    for start in range(0, samples, TICK):
        if row + TICK > len(rows):
            return start, row
        count = min(TICK, samples - start)
        _take_tick(flat[start * signals : (start + count) * signals], signals, channel)
        if _clips(channel, count, signals):
            channel.pending[0].clipped, s.clipped = True, s.sample + count
        _linearise(channel)
        _filter_edges(channel)
        if len(linear):
            y, re, im = linear[start:], channel.re[s.head :], channel.im[s.head :]
            for k in range(count):
                y[k, 0], y[k, 1] = re[k], im[k]

        boxed, judged = s.head - c.delay, s.head - c.reach
        peak_sample = s.sample - c.edge_samples + 1 - c.reach
        done, forced, summits = 0, s.forced - peak_sample, _summits(edges, judged, c.threshold)
        summits |= 1 << forced if 0 <= forced < TICK else 0
        # Each stretch runs up to the next peak, and the last to the tick's end.
        while True:
            k, summits = min(_trailing_zeros(summits), count), summits & (summits - 1)
            if k < count and k != forced and not _is_peak(edges, judged + k, c.reach):
                continue
            _advance(channel, boxed + done, boxed + k)
            done, tail = k, s.tail * channel.powers[s.filled]
            noise_gain = (1 + c.bend_re * tail) ** 2 + (c.bend_im * tail) ** 2
            triggers = k < count and (
                k == forced or edges[judged + k] > c.threshold + c.tail_threshold * (noise_gain - 1)
            )
            if triggers or s.boxes >= c.window - c.lead:
                row = _close_window(channel, rows, windows, row)
            if triggers:
                _open_window(channel, judged + k, boxed + k, peak_sample + k)
            if k == count:
                break
        _follow_rest(channel)
        s.sample, s.head = s.sample + count, s.head + count
    return samples, _close_window(channel, rows, windows, row) if ends else row


@cached_jit(error_model="numpy", nogil=True)
def run_records(
    traces: np.ndarray,
    first: int,
    layout: tuple[int, int, int, int],
    channel: Channel,
    rows: np.ndarray,
    windows: np.ndarray,
    most: int,
    linear: np.ndarray,
) -> tuple[int, int]:
    """The next record to do and the rows written. A record may take `most` rows."""
    c, s, row, signals = channel.constants[0], channel.state[0], 0, traces.shape[2]
    start, baseline_stop, trigger_index, stop = layout
    for record in range(first, len(traces)):
        if row + most > len(rows):
            return record, row
        trace, y = traces[record], linear[record, start:]
        reset(channel, start)
        rest, variance = _baseline(trace[start:baseline_stop])
        calm = variance <= c.baseline_variance_limit
        if calm:
            # The boxes lag the samples, so the first hold none.
            s.rest_re, s.rest_im, s.since = rest.real, rest.imag, c.quiet_samples - c.delay - c.box + 1
        survey = trace[start : baseline_stop if calm else stop]
        run(survey.ravel(), signals, True, channel, rows, windows, row, y[:0])
        s.tracking = not calm
        _follow_rest(channel)
        s.tracking = s.counting = False
        if calm:
            s.noise += (s.steps - s.fresh * s.noise) / max(s.quiet, 1)
            s.quiet = max(s.quiet, c.settling_samples)
        s.steps, s.fresh = 0.0, 0

        primary, after = -1, row
        for forced in (_NEVER, trigger_index):
            _restart(channel, start)
            s.forced, s.since = forced, c.tracking_samples * calm
            _, after = run(trace[start:].ravel(), signals, True, channel, rows, windows, row, y)
            nearest = c.edge_samples
            for each in range(row, after):
                rows[each].record = record
                if abs(rows[each].sample - trigger_index) < nearest:
                    primary, nearest = each, abs(rows[each].sample - trigger_index)
            if primary >= 0:
                rows[primary].primary = True
                break
        # A record is triggered by its primary photon, so only the others tell of the rate.
        others = np.count_nonzero(rows[row:after]["sample"] >= start + c.edge_samples) - 1
        s.exposure += len(trace) - start - 2 * c.delay
        for _ in range(others):
            _average_gap(channel, s.exposure / others)
        s.exposure *= others <= 0
        row = after
    return len(traces), row


@cached_jit(fastmath={"reassoc"})
def _baseline(samples: np.ndarray) -> tuple[complex, float]:
    means, variance = np.zeros(2), 0.0
    for signal in range(samples.shape[1]):
        origin, summed, squares = np.float64(samples[0, signal]), 0.0, 0.0
        for k in range(len(samples)):
            summed += samples[k, signal] - origin
            squares += (samples[k, signal] - origin) ** 2
        means[signal] = origin + summed / len(samples)
        variance += squares / len(samples) - (summed / len(samples)) ** 2
    return complex(means[0], means[1]), variance
