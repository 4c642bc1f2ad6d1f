"""One resonator's mean pulses and spectra, made small enough to keep for a whole array."""

import base64
import functools
from typing import Any

import numpy as np

from ...model.calibration.pulse_summary import PulseSummary
from ...model.front_end.geometry import Geometry, measure_timing
from ...model.pulses import Pulses, line_name

_POINTS = 80
_MOST_LINES = 12
_LEVELS = 2**16 - 1


def from_summary(pulse_summary: PulseSummary, geometry: Geometry) -> dict[str, Any]:
    lines, training = _some_lines(len(pulse_summary.lines_ev)), pulse_summary.training_spectra
    return {
        "lines": [
            {"energy_ev": line, "label": line_name(line)} for line in pulse_summary.lines_ev[lines].tolist()
        ],
        "pulses": _mean_pulses(pulse_summary.mean_records[lines], geometry.before, geometry.sample_rate_hz),
        "spectra": {
            "range_ev": pulse_summary.spectrum_edges_ev[lines][:, [0, -1]].astype(float).round(5).tolist(),
            "counts": pulse_summary.spectra[lines].tolist(),
            "training": None if training is None else training[lines].tolist(),
        },
    }


def from_records(pulses: Pulses) -> dict[str, Any] | None:
    """For a resonator that could not be trained: plain means, with nothing cut but what the user masked."""
    usable = np.asarray(np.isfinite(pulses.traces).all(axis=(1, 2)))
    pulses = pulses.select(usable if pulses.mask is None else usable & pulses.mask)
    if not len(pulses):
        return None
    lines_ev = pulses.lines_ev[_some_lines(len(pulses.lines_ev))].tolist()
    groups = [pulses.traces[pulses.energy_ev == line] for line in lines_ev] or [pulses.traces]
    means = np.array([group.mean(axis=0, dtype=np.float64) for group in groups])
    timing = measure_timing(pulses)
    trigger = timing.trigger_index if timing else pulses.trigger_index
    return {
        "lines": [{"energy_ev": line, "label": line_name(line)} for line in lines_ev] or [{"label": "all"}],
        "pulses": _mean_pulses(means, trigger, pulses.sample_rate_hz),
    }


@functools.lru_cache
def _some_lines(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _MOST_LINES)).round().astype(int)


def _mean_pulses(means: np.ndarray, trigger: int | None, sample_rate_hz: float) -> dict[str, Any]:
    """`means` is (lines, samples, signals)."""
    starts, widths, time_us = _bins(means.shape[1], trigger, sample_rate_hz)
    binned = np.add.reduceat(means.transpose(2, 0, 1), starts, axis=2, dtype=np.float64) / widths
    return {"triggered": trigger is not None, "time_us": time_us, "signals": list(map(_pack, binned))}


@functools.lru_cache
def _bins(samples: int, trigger: int | None, sample_rate_hz: float) -> tuple[np.ndarray, np.ndarray, list]:
    """Starts, widths and packed times. Bins are a sample wide at the trigger, and widen from there."""
    if trigger is None:
        edges = np.linspace(0, samples, _POINTS + 1)
    else:
        after = samples - trigger
        root = np.linspace(-np.sqrt(min(trigger, after / 4)), np.sqrt(after), _POINTS + 1)
        edges = trigger + root * np.abs(root)
    edges = np.unique(edges.round().astype(int))
    centres = (edges[:-1] + edges[1:] - 1) / 2 - (trigger or 0)
    return edges[:-1], np.diff(edges), _pack(centres / sample_rate_hz * 1e6)


def _pack(values: np.ndarray) -> list[float | str]:
    """The lowest value, a step, and each value's number of steps as little-endian uint16 in base 64."""
    low = float(values.min())
    step = (float(values.max()) - low) / _LEVELS or 1.0
    steps = ((values - low) / step).round().astype("<u2")
    return [low, step, base64.b64encode(steps.tobytes()).decode()]
