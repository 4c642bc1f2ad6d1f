"""One resonator's mean pulses, spectra and pulse heights, made small enough to keep for a whole array."""

import base64
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model.calibration.pulse_summary import PulseSummary
from ...model.calibration.run_gains import RunHeight
from ...model.calibration.run_review import run_heights
from ...model.front_end.geometry import Geometry, measure_timing
from ...model.outcome import Reason
from ...model.pulses import Pulses, line_name
from ...model.recipe import FAST, Recipe

_POINTS = 80
_MOST_LINES = 12
_LEVELS = 2**16 - 1
_MOST_RUNS, _HEIGHT_BINS = 36, 60
_AS_LIKELY_SIGMAS = 0.6  # A run whose miss is this near the largest is as likely to be the wrong one.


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


def from_records(pulses: Pulses, recipe: Recipe = FAST) -> dict[str, Any] | None:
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
        "runs": _runs(run_heights(pulses, recipe)),
    }


def suspects(runs: Sequence[tuple[str, float | None]], reason: str | None, named: str | None) -> list[bool]:
    """Which of the runs, each a name and its miss in standard errors, a flag for this reason points to."""
    misses = np.nan_to_num(np.abs(np.array([sigmas for _, sigmas in runs], float)))
    among = np.array([named in (None, name) for name, _ in runs], bool)
    if not among.any() or not (named or reason in (Reason.WRONG_LINE, Reason.NON_MONOTONIC)):
        return [False] * len(runs)
    return (among & (misses >= misses[among].max() - _AS_LIKELY_SIGMAS)).tolist()


def height_bins(runs: Sequence[RunHeight]) -> np.ndarray:
    """Edges that all the runs share, which leave out their farthest strays."""
    ends = [np.quantile(run.heights, [0.01, 0.99]) for run in runs]
    low, high = float(np.min(ends)), float(np.max(ends))
    margin = 0.05 * (high - low) or 0.01
    return np.linspace(low - margin, high + margin, _HEIGHT_BINS + 1)


def _runs(runs: Sequence[RunHeight]) -> list[dict[str, Any]]:
    """By rising energy. Of very many, those that miss by most."""
    if not runs:
        return []
    worst = sorted(runs, key=lambda run: -np.nan_to_num(abs(run.sigmas)))[:_MOST_RUNS]
    edges = height_bins(worst)
    return [
        {
            "label": run.name,
            "source": run.source,
            "pulses": len(run.heights),
            "range": [_short(edges[0]), _short(edges[-1])],
            "counts": np.histogram(run.heights, edges)[0].tolist(),
        }
        | {
            name: _short(getattr(run, name))
            for name in ("energy_ev", "height", "error", "expected", "miss", "sigmas")
        }
        for run in sorted(worst, key=lambda run: (run.energy_ev, run.run))
    ]


def _short(value: float) -> float | None:
    return float(f"{value:.5g}") if math.isfinite(value) else None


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
