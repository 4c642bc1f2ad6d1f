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

All is in double precision, so that the windows, rounded to single, are the same on every machine.
"""

import math

import numpy as np

from ..front_end.screen import FLAT_TOP_SAMPLES
from ..front_end.tail_geometry import TICK
from ..jit import cached_jit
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
        *((name, "f8") for name in ("m", "c", "tail", "box_re", "box_im", "box_steps")),
        *((name, "i8") for name in ("sample", "since", "filled", "boxes")),  # the last three since a photon
        # The tracker. `steps` sums |Δy| and `error` sums y - tail, over `fresh` samples not yet counted in.
        *((name, "f8") for name in ("rest_re", "rest_im", "noise", "error_re", "error_im", "steps")),
        *((name, "i8") for name in ("quiet", "fresh")),
        *((name, "f8") for name in ("mean_gap", "exposure", "last_re", "last_im")),
        *((name, "i8") for name in ("stay_re", "stay_im", "clipped", "forced")),
        *((name, "?") for name in ("pending", "tracking", "counting")),
    ],
    align=True,
)
_NEVER = -(1 << 40)
_LONGEST_GAP = 1 << 30  # fits the row

# Without reference counts, which would cost more than the arithmetic. Such a function cannot allocate.
_compiled = cached_jit(fastmath={"contract"}, error_model="numpy", nogil=True, _nrt=False)


@_compiled
def reset(constants: np.ndarray, state: np.ndarray, recent: np.ndarray, sample: int) -> None:
    c, s = constants[0], state[0]
    s.rest_re, s.rest_im = c.rest_re, c.rest_im
    s.error_re = s.error_im = s.steps = s.noise = 0.0
    s.quiet = s.fresh = 0
    s.tracking, s.counting = False, True
    _restart(state, recent, sample)


@_compiled
def _restart(state: np.ndarray, recent: np.ndarray, sample: int) -> None:
    """From nothing: data that begin on a tail then show an edge, which accounts for that tail."""
    s = state[0]
    s.m = s.c = s.tail = s.box_re = s.box_im = s.box_steps = 0.0
    s.since = s.filled = s.boxes = s.stay_re = s.stay_im = 0
    s.sample, s.forced, s.clipped, s.pending = sample, _NEVER, _NEVER, False
    for series in range(len(recent)):
        for k in range(recent.shape[1]):
            recent[series, k] = 0


@_compiled
def _linearise(
    flat: np.ndarray, signals: int, constants: np.ndarray, state: np.ndarray, re: np.ndarray, im: np.ndarray
) -> None:
    c, s, count = constants[0], state[0], len(flat) // signals
    rest_re, rest_im, gain_re, gain_im = s.rest_re, s.rest_im, c.gain_re, c.gain_im
    bend_re, bend_im = c.bend_re, c.bend_im
    if signals == 2:
        for k in range(count):
            re[k], im[k] = flat[2 * k] - rest_re, flat[2 * k + 1] - rest_im
    else:
        for k in range(count):
            re[k], im[k] = flat[k] - rest_re, 0
    for k in range(count):
        w_re, w_im = gain_re * re[k] - gain_im * im[k], gain_re * im[k] + gain_im * re[k]
        d_re, d_im = 1 - bend_re * w_re + bend_im * w_im, -bend_re * w_im - bend_im * w_re
        inverse = 1 / max(d_re * d_re + d_im * d_im, LEAST_DIVISOR)
        re[k], im[k] = (w_re * d_re + w_im * d_im) * inverse, (w_im * d_re - w_re * d_im) * inverse

    # The floors keep noiseless data out of the slow subnormal range.
    m, carried, ratio = s.m + 1e-30, s.c + 1e-30, c.ratio
    memory_re, memory_im, rate = c.memory_re, c.memory_im, c.memory_rate
    linear, quadratic = ratio - 1 + c.decay_rate, c.decay_rate * c.recombination
    for k in range(count):
        p, taken = re[k] - memory_re * m, rate * re[k]
        re[k], im[k] = p + carried, im[k] - memory_im * m
        m, carried = m * (1 - rate) + taken, ratio * carried + p * (linear + quadratic * p)
    s.m, s.c = m, carried


@_compiled
def _clips(flat: np.ndarray, signals: int, constants: np.ndarray, state: np.ndarray) -> bool:
    """Whether a signal stays at one value, far from the quiescent point, for as long as clipping would."""
    c, s, count = constants[0], state[0], len(flat) // signals
    repeats = (flat[0] == s.last_re) + (flat[signals - 1] == s.last_im)
    later = flat[signals:]
    for i in range(len(later)):
        repeats += later[i] == flat[i]
    clips = False
    # Without enough repeats for a run, only the last few samples can begin one.
    first = 0
    if repeats + max(s.stay_re, s.stay_im) < FLAT_TOP_SAMPLES - 1 and count > FLAT_TOP_SAMPLES:
        first, s.last_re, s.last_im = count - FLAT_TOP_SAMPLES, np.nan, np.nan
    for k in range(first, count):
        re, im = flat[k * signals], flat[k * signals + signals - 1]
        s.stay_re = s.stay_re + 1 if re == s.last_re else 0
        s.stay_im = s.stay_im + 1 if im == s.last_im else 0
        s.last_re, s.last_im = re, im
        if max(s.stay_re, s.stay_im) >= FLAT_TOP_SAMPLES - 1:
            away = (re - s.rest_re) ** 2 + (signals - 1) * (im - s.rest_im) ** 2
            clips |= away * (c.gain_re**2 + c.gain_im**2) > CLIPPING_LEVEL
    return clips


@_compiled
def _filter_edges(re: np.ndarray, taps: np.ndarray, edges: np.ndarray) -> None:
    """edges[k] = Σ taps[j] · re[k + j], four taps at a time."""
    for k in range(len(edges)):
        edges[k] = 0
    for j in range(0, len(taps) - 3, 4):
        a, b, c, d, part = taps[j], taps[j + 1], taps[j + 2], taps[j + 3], re[j:]
        for k in range(len(edges)):
            edges[k] += a * part[k] + b * part[k + 1] + c * part[k + 2] + d * part[k + 3]
    for j in range(len(taps) // 4 * 4, len(taps)):
        a, part = taps[j], re[j:]
        for k in range(len(edges)):
            edges[k] += a * part[k]


@_compiled
def _is_peak(edges: np.ndarray, at: int, reach: int) -> bool:
    apart = 1
    while apart <= reach and edges[at - apart] < edges[at] >= edges[at + apart]:
        apart += 1
    return apart > reach


@_compiled
def _average_gap(constants: np.ndarray, state: np.ndarray, gap: float) -> None:
    s = state[0]
    s.mean_gap += (min(gap, LONGEST_GAP_AVERAGED * constants[0].trained_gap) - s.mean_gap) / GAPS_AVERAGED


@_compiled
def _open_window(
    edges: np.ndarray,
    at: int,
    sample: int,
    constants: np.ndarray,
    state: np.ndarray,
    pending: np.ndarray,
    boxes: np.ndarray,
) -> None:
    c, s, photon = constants[0], state[0], pending[0]
    slope, curvature = (edges[at + 1] - edges[at - 1]) / 2, 2 * edges[at] - edges[at + 1] - edges[at - 1]
    photon.sample, photon.height, photon.tail = sample, edges[at], s.tail
    photon.fraction = min(max(slope / curvature, -0.5), 0.5) if curvature > 0 else 0.0
    photon.sharpness = edges[at] - (edges[at - c.reach // 2] + edges[at + c.reach // 2]) / 2
    photon.gap, photon.lead = min(s.since, _LONGEST_GAP), min(max(s.boxes - c.rise_boxes, 0), c.lead)
    if s.tracking:
        _average_gap(constants, state, s.since)
    photon.mean_gap = s.mean_gap
    photon.quiet, photon.noise = s.quiet, s.noise
    photon.rest_re, photon.rest_im = s.rest_re, s.rest_im
    photon.tracked, photon.clipped, photon.primary = s.tracking, s.clipped > sample, False
    for k in range(c.window):
        boxes[k, 0], boxes[k, 1] = ABSENT
    total_re = total_im = worst = 0.0
    for back in range(1, photon.lead + 1):
        old, new = c.window + (s.boxes - back) % c.lead, c.lead - back
        boxes[new, 0], boxes[new, 1] = boxes[old, 0], boxes[old, 1]
        total_re, total_im = total_re + boxes[old, 0], total_im + boxes[old, 1]
        worst = max(worst, total_re**2 + total_im**2)
    photon.lead_misfit = math.sqrt(worst / max(photon.lead, 1))
    s.tail += edges[at]
    s.since = s.boxes = s.filled = 0
    s.box_re = s.box_im = s.box_steps = 0.0
    s.pending = True


@_compiled
def _close_window(
    constants: np.ndarray,
    decay: np.ndarray,
    state: np.ndarray,
    pending: np.ndarray,
    boxes: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    row: int,
) -> int:
    """Write the pending photon, if there is one, and return the next free row."""
    c, s, photon = constants[0], state[0], pending[0]
    if not s.pending:
        return row
    s.pending, photon.after = False, s.boxes
    first, stop = c.lead + c.rise_boxes, c.lead + s.boxes
    measured = expected = total_re = total_im = worst = 0.0
    for k in range(first, stop):
        measured, expected = measured + boxes[k, 0], expected + decay[k]
    amplitude = measured / expected if stop > first else photon.height
    for k in range(first, stop):
        total_re, total_im = total_re + boxes[k, 0] - amplitude * decay[k], total_im + boxes[k, 1]
        worst = max(worst, total_re**2 + total_im**2)
    photon.amplitude, photon.misfit = amplitude, math.sqrt(worst / max(stop - first, 1))
    photon.across = total_im / expected if stop > first else 0.0
    rows[row] = pending[0]
    for k in range(c.window):
        windows[row, k, 0], windows[row, k, 1] = boxes[k, 0], boxes[k, 1]
    return row + 1


@_compiled
def _fill_boxes(
    recent: np.ndarray,
    start: int,
    stop: int,
    constants: np.ndarray,
    decay: np.ndarray,
    state: np.ndarray,
    pending: np.ndarray,
    boxes: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    row: int,
) -> int:
    """With these samples of `recent`, among which none triggers. Returns the next free row."""
    c, s = constants[0], state[0]
    re, im, last_re, last_im = (
        recent[0, start:stop],
        recent[1, start:],
        recent[0, start - 1 :],
        recent[1, start - 1 :],
    )
    box, ratio, per_box, height = c.box, c.ratio, 1 / c.box, pending[0].height
    tail, total_re, total_im, steps, filled = s.tail + 1e-30, s.box_re, s.box_im, s.box_steps, s.filled
    whole, newest = s.boxes, s.boxes % c.lead
    for k in range(len(re)):
        total_re, total_im, tail = total_re + (re[k] - tail), total_im + im[k], tail * ratio
        steps, filled = steps + (abs(re[k] - last_re[k]) + abs(im[k] - last_im[k])), filled + 1
        if filled < box:
            continue
        whole += 1
        if s.counting and s.since + k >= c.quiet_samples:
            s.error_re, s.error_im = s.error_re + total_re, s.error_im + total_im
            s.steps, s.quiet, s.fresh = s.steps + steps, s.quiet + box, s.fresh + box
        ring = boxes[np.uint64(c.window + newest)]
        ring[0], ring[1], newest = (
            total_re * per_box,
            total_im * per_box,
            newest + 1 if newest + 1 < c.lead else 0,
        )
        if s.pending:
            at = np.uint64(c.lead + whole - 1)
            boxes[at, 0], boxes[at, 1] = ring[0] + height * decay[at], ring[1]
            if c.lead + whole == c.window:
                s.boxes = whole
                row = _close_window(constants, decay, state, pending, boxes, rows, windows, row)
        total_re, total_im, steps, filled = 0.0, 0.0, 0.0, 0
    s.tail, s.box_re, s.box_im, s.box_steps, s.filled = tail, total_re, total_im, steps, filled
    s.boxes, s.since = whole, s.since + len(re)
    return row


@_compiled
def _follow_rest(constants: np.ndarray, state: np.ndarray) -> None:
    """A running mean at first, and later an exponential one."""
    c, s = constants[0], state[0]
    if s.quiet < c.settling_samples:
        return
    s.quiet = min(s.quiet, c.tracking_samples)
    s.noise += (s.steps - s.fresh * s.noise) / s.quiet
    if s.tracking:
        step = complex(s.error_re, s.error_im) / (s.quiet * complex(c.gain_re, c.gain_im))
        s.rest_re, s.rest_im = s.rest_re + step.real, s.rest_im + step.imag
        s.error_re = s.error_im = 0.0
    s.steps, s.fresh = 0.0, 0


@_compiled
def run(
    flat: np.ndarray,  # each sample's signals in turn
    signals: int,
    last: bool,
    constants: np.ndarray,
    taps: np.ndarray,
    decay: np.ndarray,
    state: np.ndarray,
    pending: np.ndarray,
    recent: np.ndarray,
    boxes: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    row: int,
    linear: np.ndarray,
) -> tuple[int, int]:
    """The samples used and the next free row. It stops early where the rows might run out."""
    c, s = constants[0], state[0]
    re, im, edges = recent[0], recent[1], recent[2]
    history, threshold = len(re) - TICK, c.threshold
    boxed, judged = history - c.delay, history - c.reach
    for start in range(0, len(flat) // signals, TICK):
        if row + TICK > len(rows):
            return start, row
        tick = flat[start * signals : (start + TICK) * signals]
        count = len(tick) // signals
        _linearise(tick, signals, constants, state, re[history:], im[history:])
        _filter_edges(re[history - len(taps) + 1 :], taps, edges[history : history + count])
        if _clips(tick, signals, constants, state):
            pending[0].clipped, s.clipped = True, s.sample + count
        if len(linear):
            for k in range(count):
                linear[start + k, 0], linear[start + k, 1] = re[history + k], im[history + k]

        # Each stretch runs up to the next sample that triggers.
        peak_sample = s.sample - c.edge_samples + 1 - c.reach
        done, forced, heights = 0, s.forced - peak_sample, edges[judged : judged + count]
        for k in range(count):
            if k != forced and not (heights[k] > threshold and _is_peak(edges, judged + k, c.reach)):
                continue
            row = _fill_boxes(
                recent, boxed + done, boxed + k, constants, decay, state, pending, boxes, rows, windows, row
            )
            done, noise_gain = k, (1 + c.bend_re * s.tail) ** 2 + (c.bend_im * s.tail) ** 2
            if k == forced or heights[k] > threshold + c.tail_threshold * (noise_gain - 1):
                row = _close_window(constants, decay, state, pending, boxes, rows, windows, row)
                _open_window(edges, judged + k, peak_sample + k, constants, state, pending, boxes)
        row = _fill_boxes(
            recent, boxed + done, boxed + count, constants, decay, state, pending, boxes, rows, windows, row
        )

        _follow_rest(constants, state)
        s.sample += count
        for series in range(len(recent)):
            older, newer = recent[series, :history], recent[series, count:]
            for k in range(history):
                older[k] = newer[k]
    if last:
        row = _close_window(constants, decay, state, pending, boxes, rows, windows, row)
    return len(flat) // signals, row


@cached_jit(error_model="numpy", nogil=True)
def run_records(
    traces: np.ndarray,
    first: int,
    layout: tuple[int, int, int, int],
    constants: np.ndarray,
    taps: np.ndarray,
    decay: np.ndarray,
    state: np.ndarray,
    pending: np.ndarray,
    recent: np.ndarray,
    boxes: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    most: int,
    linear: np.ndarray,
) -> tuple[int, int]:
    """The next record to do and the rows written. A record may take `most` rows."""
    c, s, row, signals = constants[0], state[0], 0, traces.shape[2]
    start, baseline_stop, trigger_index, stop = layout
    for record in range(first, len(traces)):
        if row + most > len(rows):
            return record, row
        trace, y = traces[record], linear[record, start:]
        reset(constants, state, recent, start)
        rest, variance = _baseline(trace[start:baseline_stop])
        calm = variance <= c.baseline_variance_limit
        if calm:
            # The boxes lag the samples, so the first hold none.
            s.rest_re, s.rest_im, s.since = rest.real, rest.imag, c.quiet_samples - c.delay - c.box + 1
        survey = trace[start : baseline_stop if calm else stop]
        run(
            survey.ravel(),
            signals,
            True,
            constants,
            taps,
            decay,
            state,
            pending,
            recent,
            boxes,
            rows,
            windows,
            row,
            y[:0],
        )
        s.tracking = not calm
        _follow_rest(constants, state)
        s.tracking = s.counting = False
        if calm:
            s.noise += (s.steps - s.fresh * s.noise) / max(s.quiet, 1)
            s.quiet = max(s.quiet, c.settling_samples)
        s.steps, s.fresh = 0.0, 0

        primary, after = -1, row
        for forced in (_NEVER, trigger_index):
            _restart(state, recent, start)
            s.forced, s.since = forced, c.tracking_samples * calm
            _, after = run(
                trace[start:].ravel(),
                signals,
                True,
                constants,
                taps,
                decay,
                state,
                pending,
                recent,
                boxes,
                rows,
                windows,
                row,
                y,
            )
            nearest = c.edge_samples
            for each in range(row, after):
                rows[each].record = record
                if abs(rows[each].sample - trigger_index) < nearest:
                    primary, nearest = each, abs(rows[each].sample - trigger_index)
            if primary >= 0:
                rows[primary].primary = True
                break
        # A record is triggered by its primary photon, so only the others tell of the rate.
        others = np.count_nonzero(rows[row:after].sample >= start + c.edge_samples) - 1
        s.exposure += len(trace) - start - 2 * c.delay
        for _ in range(others):
            _average_gap(constants, state, s.exposure / others)
        s.exposure *= others <= 0
        row = after
    return len(traces), row


@cached_jit(fastmath={"reassoc"})
def _baseline(samples: np.ndarray) -> tuple[complex, float]:
    means, variance = np.zeros(2), 0.0
    for signal in range(samples.shape[1]):
        origin, total, squares = np.float64(samples[0, signal]), 0.0, 0.0
        for k in range(len(samples)):
            total += samples[k, signal] - origin
            squares += (samples[k, signal] - origin) ** 2
        means[signal] = origin + total / len(samples)
        variance += squares / len(samples) - (total / len(samples)) ** 2
    return complex(means[0], means[1]), variance
