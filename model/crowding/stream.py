"""The front end for crowded data: causal, with a fixed amount of work for each sample.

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
from dataclasses import astuple, dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from ..front_end.screen import FLAT_TOP_SAMPLES
from ..front_end.tail_geometry import LENGTHS, TICK, TailGeometry
from ..front_end.windows import FrontEnd
from ..jit import cached_jit
from .response import LEAST_DIVISOR, Response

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

_STATE = np.dtype(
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
_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class EdgeTrigger:
    """An edge triggers above threshold + tail_threshold · (noise_gain(tail) - 1).

    Each value is exactly a float32.
    """

    gain: float  # gives a lone photon's edge its amplitude
    threshold: float
    tail_threshold: float
    trained_gap: float  # the mean samples between photons at the rate that the model was trained for
    baseline_variance_limit: float  # a record with a calmer baseline, in its own units, has no tail in it


@dataclass(frozen=True)
class Found:
    edges: np.ndarray  # (photons,) of `EDGE`
    windows: np.ndarray  # (photons, window, 2) float32

    def __getitem__(self, which: np.ndarray | slice) -> "Found":
        return Found(self.edges[which], self.windows[which])

    @staticmethod
    def join(parts: "list[Found]") -> "Found":
        if len(parts) == 1:
            return parts[0]
        return Found(np.concatenate([p.edges for p in parts]), np.concatenate([p.windows for p in parts]))


@dataclass(frozen=True)
class RecordLayout:
    """The samples of a record that are read, and where its photon is expected."""

    start: int
    baseline_stop: int
    trigger_index: int
    stop: int  # the quiescent point is taken from samples before this

    @classmethod
    def of(cls, front_end: FrontEnd) -> Self:
        trigger, geometry = front_end.trigger_index, front_end.geometry
        return cls(trigger - geometry.before, front_end.baseline.stop, trigger, trigger + geometry.after)


@dataclass(frozen=True)
class TailFrontEnd:
    geometry: TailGeometry
    response: Response
    trigger: EdgeTrigger

    def real(self, edges: np.ndarray, start: int) -> np.ndarray:
        """False for the edge with which data begin, at sample `start`, if they begin on a tail."""
        return edges["primary"] | (edges["sample"] >= start + self.geometry.edge_samples)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        geometry, groups = self.geometry, (self.response, self.trigger)
        names = [(field.name, "f8") for group in groups for field in fields(group)]
        kind = np.dtype([*names, ("ratio", "f8"), *((name, "i4") for name in LENGTHS)], align=True)
        lengths = (getattr(geometry, name) for name in LENGTHS)
        constants = np.array([(*astuple(groups[0]), *astuple(groups[1]), geometry.ratio, *lengths)], kind)
        return constants, geometry.taps.astype(float) * self.trigger.gain, geometry.decay.astype(float)

    def _memory(self) -> tuple[np.ndarray, ...]:
        """A channel's state, its pending photon, its latest Re y, Im y and edges, and its boxes.

        The boxes are the pending window, and then a ring of the latest `lead`.
        """
        geometry = self.geometry
        history = 2 * geometry.edge_samples + geometry.onset + 2 * geometry.reach
        recent = np.zeros((3, history + TICK))
        boxes = np.zeros((geometry.window + geometry.lead, 2))
        state = np.zeros(1, _STATE)
        state["mean_gap"] = self.trigger.trained_gap
        return state, np.zeros(1, EDGE), recent, boxes

    def _room(self, rows: int) -> Found:
        return Found(np.zeros(rows, EDGE), np.empty((rows, self.geometry.window, 2), np.float32))


class TailRecords:
    """One channel's triggered records. Only the estimate of the count rate passes from one to the next.

    A record with a calm baseline takes its quiescent point from that, and any other from its quiet samples.
    """

    def __init__(self, front_end: TailFrontEnd, layout: RecordLayout) -> None:
        self._front_end, self._layout, self._memory = front_end, astuple(layout), front_end._memory()

    def find(self, traces: np.ndarray, linear: np.ndarray | None = None) -> Found:
        """Every photon of each record, and a primary one even where nothing triggers.

        `linear`, (records, samples, 2), is filled with y.
        """
        front_end, traces = self._front_end, np.ascontiguousarray(traces, np.float32)
        linear = np.empty((len(traces), 0, 2), np.float32) if linear is None else linear
        most = traces.shape[1] // front_end.geometry.reach + 2 * TICK
        parts, done = [], 0
        while done < len(traces) or not parts:
            found = front_end._room(min(_ROWS_AT_ONCE, 2 * len(traces)) + most)
            done, rows = _run_records(
                traces,
                done,
                self._layout,
                *front_end._tables,
                *self._memory,
                found.edges,
                found.windows,
                most,
                linear,
            )
            parts.append(found[:rows])
        return Found.join(parts)


class TailStream:
    """One channel's continuous data. What is found does not depend on how that is cut into blocks."""

    def __init__(self, front_end: TailFrontEnd, signals: int) -> None:
        self._front_end, self._memory = front_end, front_end._memory()
        self._waiting = np.empty((0, signals), np.float32)
        _reset(front_end._tables[0], self._memory[0], self._memory[2], 0)
        self._memory[0]["tracking"] = True

    @property
    def rest(self) -> complex:
        """The quiescent point as it stands."""
        state = self._memory[0][0]
        return complex(state["rest_re"], state["rest_im"])

    def feed(self, samples: np.ndarray, linear: list[np.ndarray] | None = None) -> Found:
        """The photons that these samples complete. Blocks of y, (samples, 2), are added to `linear`."""
        if len(self._waiting):
            samples = np.concatenate([self._waiting, samples])
        whole = len(samples) // TICK * TICK
        self._waiting = samples[whole:].astype(np.float32)
        return self._run(samples[:whole], False, linear)

    def finish(self, linear: list[np.ndarray] | None = None) -> Found:
        """The photons that the stream's end cuts short."""
        samples, self._waiting = self._waiting, self._waiting[:0]
        return self._run(samples, True, linear)

    def _run(self, samples: np.ndarray, last: bool, linear: list[np.ndarray] | None) -> Found:
        front_end, parts, done = self._front_end, [], 0
        samples = np.ascontiguousarray(samples, np.float32)
        y = np.empty((0 if linear is None else len(samples), 2), np.float32)
        while done < len(samples) or not parts:
            found = front_end._room(min(_ROWS_AT_ONCE, len(samples) // 2) + 2 * TICK)
            used, rows = _run(
                samples[done:],
                last,
                *front_end._tables,
                *self._memory,
                found.edges,
                found.windows,
                0,
                y[done:],
            )
            parts.append(found[:rows])
            done += used
        if linear is not None:
            linear.append(y)
        return Found.join(parts)


@cached_jit()
def _reset(constants: np.ndarray, state: np.ndarray, recent: np.ndarray, sample: int) -> None:
    c, s = constants[0], state[0]
    s.rest_re, s.rest_im = c.rest_re, c.rest_im
    s.error_re = s.error_im = s.steps = s.noise = 0.0
    s.quiet = s.fresh = 0
    s.tracking, s.counting = False, True
    _restart(state, recent, sample)


@cached_jit()
def _restart(state: np.ndarray, recent: np.ndarray, sample: int) -> None:
    """From nothing: data that begin on a tail then show an edge, which accounts for that tail."""
    s = state[0]
    s.m = s.c = s.tail = s.box_re = s.box_im = s.box_steps = 0.0
    s.since = s.filled = s.boxes = s.stay_re = s.stay_im = 0
    s.sample, s.forced, s.clipped, s.pending = sample, _NEVER, _NEVER, False
    recent[:] = 0


@cached_jit(fastmath={"contract"}, error_model="numpy")
def _linearise(
    samples: np.ndarray, constants: np.ndarray, state: np.ndarray, re: np.ndarray, im: np.ndarray
) -> None:
    c, s, count = constants[0], state[0], len(samples)
    rest_re, rest_im, gain_re, gain_im = s.rest_re, s.rest_im, c.gain_re, c.gain_im
    bend_re, bend_im, flat = c.bend_re, c.bend_im, samples.ravel()
    if samples.shape[1] == 2:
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


@cached_jit()
def _clips(samples: np.ndarray, constants: np.ndarray, state: np.ndarray) -> bool:
    """Whether a signal stays at one value, far from the quiescent point, for as long as clipping would."""
    c, s, flat, signals = constants[0], state[0], samples.ravel(), samples.shape[1]
    repeats = (flat[0] == s.last_re) + (flat[signals - 1] == s.last_im)
    later = flat[signals:]
    for i in range(len(later)):
        repeats += later[i] == flat[i]
    clips = False
    # Without enough repeats for a run, only the last few samples can begin one.
    first = 0
    if repeats + max(s.stay_re, s.stay_im) < FLAT_TOP_SAMPLES - 1 and len(samples) > FLAT_TOP_SAMPLES:
        first, s.last_re, s.last_im = len(samples) - FLAT_TOP_SAMPLES, np.nan, np.nan
    for k in range(first, len(samples)):
        re, im = samples[k, 0], samples[k, signals - 1]
        s.stay_re = s.stay_re + 1 if re == s.last_re else 0
        s.stay_im = s.stay_im + 1 if im == s.last_im else 0
        s.last_re, s.last_im = re, im
        if max(s.stay_re, s.stay_im) >= FLAT_TOP_SAMPLES - 1:
            away = (re - s.rest_re) ** 2 + (signals - 1) * (im - s.rest_im) ** 2
            clips |= away * (c.gain_re**2 + c.gain_im**2) > CLIPPING_LEVEL
    return clips


@cached_jit(fastmath={"contract"})
def _filter_edges(re: np.ndarray, taps: np.ndarray, edges: np.ndarray) -> None:
    """edges[k] = Σ taps[j] · re[k + j]. There is an even number of taps."""
    for k in range(len(edges)):
        edges[k] = 0
    for j in range(0, len(taps), 2):
        first, second, here, there = taps[j], taps[j + 1], re[j:], re[j + 1 :]
        for k in range(len(edges)):
            edges[k] += first * here[k] + second * there[k]


@cached_jit(error_model="numpy")
def _is_peak(edges: np.ndarray, at: int, tail: float, constants: np.ndarray) -> bool:
    c = constants[0]
    for apart in range(1, c.reach + 1):
        if edges[at] <= edges[at - apart] or edges[at] < edges[at + apart]:
            return False
    noise_gain = (1 + c.bend_re * tail) ** 2 + (c.bend_im * tail) ** 2
    return edges[at] > c.threshold + c.tail_threshold * (noise_gain - 1)


@cached_jit()
def _average_gap(constants: np.ndarray, state: np.ndarray, gap: float) -> None:
    s = state[0]
    s.mean_gap += (min(gap, LONGEST_GAP_AVERAGED * constants[0].trained_gap) - s.mean_gap) / GAPS_AVERAGED


@cached_jit(error_model="numpy")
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


@cached_jit(error_model="numpy")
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
    rows[row] = photon
    for k in range(c.window):
        windows[row, k, 0], windows[row, k, 1] = boxes[k, 0], boxes[k, 1]
    return row + 1


@cached_jit(error_model="numpy")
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


@cached_jit(fastmath={"contract"}, error_model="numpy", nogil=True)
def _run(
    samples: np.ndarray,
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
    history, ratio, threshold, box = len(re) - TICK, c.ratio, c.threshold, c.box
    boxed, judged, quiet_after = history - c.delay, history - c.reach, c.quiet_samples
    for start in range(0, len(samples), TICK):
        if row + TICK > len(rows):
            return start, row
        tick = samples[start : start + TICK]
        count = len(tick)
        _linearise(tick, constants, state, re[history:], im[history:])
        _filter_edges(re[history - len(taps) + 1 :], taps, edges[history : history + count])
        if _clips(tick, constants, state):
            pending[0].clipped, s.clipped = True, s.sample + count
        if len(linear):
            for k in range(count):
                linear[start + k, 0], linear[start + k, 1] = re[history + k], im[history + k]

        peak_sample = s.sample - c.edge_samples + 1 - c.reach
        k, forced = 0, s.forced - peak_sample
        while k < count:
            if k == forced or (
                edges[judged + k] > threshold and _is_peak(edges, judged + k, s.tail, constants)
            ):
                row = _close_window(constants, decay, state, pending, boxes, rows, windows, row)
                _open_window(edges, judged + k, peak_sample + k, constants, state, pending, boxes)
            # On to the box's end, or to the next sample that might trigger.
            first, stop = k, min(count, k + box - s.filled)
            tail, total_re, total_im, steps = s.tail, 0.0, 0.0, 0.0
            while True:
                at = np.uint64(boxed + k)
                total_re, total_im, tail = total_re + (re[at] - tail), total_im + im[at], tail * ratio
                steps += abs(re[at] - re[at - np.uint64(1)]) + abs(im[at] - im[at - np.uint64(1)])
                k += 1
                if k in (stop, forced) or edges[np.uint64(judged + k)] > threshold:
                    break
            s.tail, s.box_re, s.box_im = tail + 1e-30, s.box_re + total_re, s.box_im + total_im
            s.box_steps += steps
            s.filled, s.since = s.filled + k - first, s.since + k - first
            if s.filled < box:
                continue
            if s.counting and s.since > quiet_after:
                s.error_re, s.error_im = s.error_re + s.box_re, s.error_im + s.box_im
                s.steps, s.quiet, s.fresh = s.steps + s.box_steps, s.quiet + box, s.fresh + box
            mean_re, mean_im, newest = s.box_re / box, s.box_im / box, c.window + s.boxes % c.lead
            boxes[newest, 0], boxes[newest, 1] = mean_re, mean_im
            s.box_re = s.box_im = s.box_steps = 0.0
            s.filled, s.boxes = 0, s.boxes + 1
            if s.pending:
                at = c.lead + s.boxes - 1
                boxes[at, 0], boxes[at, 1] = mean_re + pending[0].height * decay[at], mean_im
                if at == c.window - 1:
                    row = _close_window(constants, decay, state, pending, boxes, rows, windows, row)

        _follow_rest(constants, state)
        s.sample += count
        for k in range(history):
            re[k], im[k], edges[k] = re[k + count], im[k + count], edges[k + count]
    if last:
        row = _close_window(constants, decay, state, pending, boxes, rows, windows, row)
    return len(samples), row


@cached_jit(error_model="numpy", nogil=True)
def _run_records(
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
    c, s, row = constants[0], state[0], 0
    start, baseline_stop, trigger_index, stop = layout
    for record in range(first, len(traces)):
        if row + most > len(rows):
            return record, row
        trace, y = traces[record], linear[record, start:]
        _reset(constants, state, recent, start)
        rest, variance = _baseline(trace[start:baseline_stop])
        calm = variance <= c.baseline_variance_limit
        if calm:
            # The boxes lag the samples, so the first hold none.
            s.rest_re, s.rest_im, s.since = rest.real, rest.imag, c.quiet_samples - c.delay - c.box + 1
        survey = trace[start : baseline_stop if calm else stop]
        _run(survey, True, constants, taps, decay, state, pending, recent, boxes, rows, windows, row, y[:0])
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
            _, after = _run(
                trace[start:],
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
