"""The operating point of a calibration, from its training pulses and a sweep if there is one."""

import math
from dataclasses import replace

import numpy as np

from .. import robust
from ..front_end.geometry import Timing
from ..pulses import Pulses
from ..sweep import Loop
from .change import Cause, Change
from .evidence import Evidence, Survey, cell_samples, pulse_samples, with_circle
from .operating_point import OperatingPoint, as_complex

_BASELINE_SAMPLES = 500
_MOST_RECORDS = 200  # of each line, for its mean pulse
_FEWEST_RECORDS = 8
_LEAST_ANGLE_ERROR, _NOISE_ERROR = 0.003, 0.012
_LINE_ERROR = 0.012  # of a line's height, mostly from the gain's wander
# The far point that makes heights proportional to energies also takes up the detector's own nonlinearity.
_NONLINEARITY = 0.06
_SWEEP_ERROR = 0.015  # of the far point, beyond the fit's own: the mixer's offset moves meanwhile
_OFF_CIRCLE = 0.2  # of the far point's distance: a sweep that misses the pulses by more is another's


def baseline_of(timing: Timing) -> slice:
    stop = timing.trigger_index - min(16, timing.trigger_index * 2 // 7 + 1)
    return slice(max(stop - _BASELINE_SAMPLES, 0), stop)


def fit_operating_point(train: Pulses, timing: Timing) -> OperatingPoint | None:
    """That of the mean run, but for the runs that something rare has changed. None without pulses."""
    baseline, decay, signals = baseline_of(timing), timing.decay_samples, train.traces.shape[2]
    lines = _line_means(train, timing)
    if not lines or not (height := max(float(np.abs(mean).max()) for _, mean in lines)):
        return None
    noise_samples = min(baseline.stop - baseline.start, cell_samples(decay))
    rough, runs, roughness = OperatingPoint(0, height, 0, noise_samples, decay, roughness=1), {}, []
    for run in np.unique(train.run):
        members = np.flatnonzero(train.run == run)
        some = members[:: len(members) // (2 * _MOST_RECORDS) + 1]
        pulses = train.traces[some, timing.trigger_index : timing.trigger_index + pulse_samples(decay)]
        survey = Survey.of(train.traces[some, baseline], pulses, rough)
        if (evidence := survey.evidence(height)) and evidence.boxes >= 3:
            runs[run] = evidence
            roughness.append(np.nanmedian(survey.roughness))
    if not runs:
        return None

    def mean_of(chosen: list[Evidence]) -> OperatingPoint:
        point = OperatingPoint(
            complex(np.mean([run.rest for run in chosen])),
            height,
            float(np.mean([run.noise for run in chosen])),
            noise_samples,
            decay,
            angle_error=_LEAST_ANGLE_ERROR + _off_circle(lines, height, decay),
            noise_error=_NOISE_ERROR + (0.5 if len(chosen) == 1 else 0) * chosen[0].noise_error,
            roughness=float(np.median(roughness)),
            level_scatter=max(run.scatter for run in chosen) / height,
        )
        return with_circle(point, chosen, signals)

    rests = np.array([run.rest for run in runs.values()])
    middle = mean_of([[*runs.values()][int(np.abs(rests - rests[:, None]).sum(axis=1).argmin())]])
    changes = {run: Change.of(middle, evidence) for run, evidence in runs.items()}
    usual = [
        runs[run] for run, change in changes.items() if change.unusual[Cause.GAIN : Cause.NOISE].max() < 0.5
    ]
    point = mean_of(usual := usual or [*runs.values()])
    if len(runs) > 2:
        offsets = np.array([change.values[Cause.OFFSET_RE : Cause.GAIN] for change in changes.values()])
        scatter = max(robust.median_and_sigma(part)[1] for part in offsets.T)
        point = replace(point, offset_scatter=max(point.offset_scatter, scatter))
    if not point.bend:
        return point
    return _swept(point, train.loop) or _proportional(point, train, timing, runs, changes)


def _line_means(pulses: Pulses, timing: Timing) -> list[tuple[float, np.ndarray]]:
    """Each line's energy, and its mean pulse from the trigger on, less its baseline."""
    found = []
    for line in pulses.lines_ev.tolist():
        some = np.flatnonzero(pulses.energy_ev == line)[:_MOST_RECORDS]
        pulse = _from_baseline(pulses.traces, some, timing, pulse_samples(timing.decay_samples))
        found.append((line, pulse[_typical(pulse)].mean(axis=0)))
    return found


def _from_baseline(traces: np.ndarray, records: np.ndarray, timing: Timing, samples: int) -> np.ndarray:
    at, baseline = timing.trigger_index, baseline_of(timing)
    level = as_complex(traces[records, max(baseline.start, baseline.stop - 128) : baseline.stop]).mean(axis=1)
    return as_complex(traces[records, at : at + samples]) - level[:, None]


def _typical(pulses: np.ndarray) -> np.ndarray:
    size = np.abs(pulses.mean(axis=1))
    centre, sigma = robust.median_and_sigma(size)
    return np.abs(size - centre) <= 3 * sigma


def _off_circle(lines: list[tuple[float, np.ndarray]], height: float, decay_samples: float) -> float:
    """By what angle the mean pulses leave their circles, as real ones do whose two parts decay apart."""
    misses, box = [], max(round(decay_samples / 3), 1)
    for _, mean in lines[-3:]:
        decay = mean[int(np.abs(mean).argmax()) :]
        v = decay[: len(decay) // box * box].reshape(-1, box).mean(axis=1) / height
        if len(v) > 3 and v[0]:
            v = v * abs(v[0]) / v[0]
            design = np.c_[v.real, np.abs(v) ** 2]
            left = v.imag - design @ np.linalg.lstsq(design, v.imag)[0]
            misses.append(np.linalg.norm(left) / np.linalg.norm(v))
    return float(min(misses, default=0.01))


def _swept(point: OperatingPoint, loop: Loop | None) -> OperatingPoint | None:
    """With the sweep's far point, moved onto the pulses' circle."""
    if loop is None or loop.far_point == point.rest:
        return None
    far = loop.far_point - point.rest
    bend, towards = point.unit / far, loop.detuning * far**2 / point.unit
    off_loop = abs(abs((1 / (far * loop.detuning)).imag) - 1)
    if max(off_loop, abs(bend.imag - point.bend.imag) / abs(bend)) > _OFF_CIRCLE:
        return None
    return replace(
        point,
        bend=complex(bend.real, point.bend.imag),
        bend_error=abs(bend) * math.hypot(loop.far_point_error / abs(far), _SWEEP_ERROR),
        detuning=math.copysign(1, towards.real) * towards / abs(towards),
        detuning_error=0.03,
        swept=True,
        kerr=towards * 2 * loop.nonlinearity * abs(far / loop.diameter) ** 2 * (loop.nonlinearity > 0.02),
    )


def _proportional(
    point: OperatingPoint,
    train: Pulses,
    timing: Timing,
    runs: dict[int, Evidence],
    changes: dict[int, Change],
) -> OperatingPoint:
    """With the far point for which a pulse starts as high as its energy: 1 / s = c / E + η.

    η is how far the bend's real part is off. Each line is first brought to one tone by its run's change.
    """
    decay, at = timing.decay_samples, timing.trigger_index
    energies, heights, errors = [], [], []
    for line in train.lines_ev.tolist():
        members = np.flatnonzero(train.energy_ev == line)
        its_runs, counts = np.unique(train.run[members], return_counts=True)
        run = its_runs[counts.argmax()]
        members = members[train.run[members] == run][:_MOST_RECORDS]
        if len(members) < _FEWEST_RECORDS or run not in runs:
            continue
        restored = changes[run].restore(train.traces[members, at : at + round(decay) + 4], runs[run].rest)
        middle = changes[run].point
        w = (as_complex(restored) - middle.rest) / middle.unit
        w = w[_typical(w)]
        peak = int(np.abs(w.mean(axis=0)).argmax())
        tops = np.real(
            replace(middle, bend=complex(point.bend.real, middle.bend.imag)).linear(
                w[:, peak : peak + max(round(decay / 6), 1)].mean(axis=1)
            )
        )
        top, sigma = robust.median_and_sigma(tops)
        if top > 0.05:
            energies.append(line)
            heights.append(top)
            errors.append(math.hypot(_LINE_ERROR, 1.25 * sigma / top / math.sqrt(len(tops))))
    if len(energies) < 3:
        return point
    inverse = 1 / np.array(heights)
    weight = 1 / (inverse * errors)
    design = np.c_[1 / np.array(energies), np.ones(len(energies))] * weight[:, None]
    covariance = np.linalg.inv(design.T @ design)
    solution = covariance @ design.T @ (inverse * weight)
    scatter = max(np.sum((inverse * weight - design @ solution) ** 2) / (len(energies) - 2), 1)
    variance = scatter * covariance[1, 1] + (_NONLINEARITY * abs(point.bend)) ** 2
    share = point.bend_error**2 / (point.bend_error**2 + variance)
    bend = complex(point.bend + share * solution[1])
    return replace(
        point,
        bend=bend,
        bend_error=point.bend_error * math.sqrt(1 - share),
        detuning=math.copysign(1, bend.imag) * 1j * abs(bend) / bend,
    )
