"""One resonator's pulses and spectra, for a notebook."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sqlalchemy import select

from ...model.calibration.calibrate import Calibrated
from ...model.outcome import Flagged
from ..catalog.detectors import find_cooldown, find_resonator
from ..catalog.models import deployed_calibration
from ..catalog.runs import Run
from ..errors import FleetError
from ..home import Home
from ..store.loading import load_pulses


@dataclass(frozen=True)
class StoredPulses:
    traces: np.ndarray  # (records, samples, signals), as they were ingested; the signals are I and Q, or one
    energy_ev: np.ndarray  # (records,) the line of each; NaN where it is not known
    mask: np.ndarray  # (records,) false where the file said to leave it out
    file: np.ndarray  # (records,) where each came from
    sample_rate_hz: float
    trigger_index: int | None


def stored_pulses(
    home: Home, resonator: str, cooldown: int | None = None, array: str | None = None
) -> StoredPulses:
    """The records that a recalibration would read, of a flagged resonator too."""
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        row = find_resonator(session, found.array, resonator)
        query = select(Run).filter_by(cooldown_id=found.id, resonator_id=row.id, superseded=False)
        runs = [run.ref for run in session.scalars(query)]
    pulses = load_pulses(home.pulse_dir, runs)
    if isinstance(pulses, Flagged):
        raise FleetError(f"Resonator {row.name!r} in cooldown {found.number}: {pulses.detail}.")
    mask = np.ones(len(pulses), bool) if pulses.mask is None else pulses.mask
    file = np.array(pulses.sources)[pulses.run]
    return StoredPulses(
        pulses.traces, pulses.energy_ev, mask, file, pulses.sample_rate_hz, pulses.trigger_index
    )


def mean_pulses(
    home: Home, resonator: str, cooldown: int | None = None, array: str | None = None
) -> pd.DataFrame:
    """Each line's mean clean pulse, as the deployed model saw it.

    The columns are `line_ev`, `time_s` from the trigger, and `i` and `q` in the records' units, or `signal`.
    """
    calibrated = _deployed(home, resonator, cooldown, array)
    summary, geometry = calibrated.pulse_summary, calibrated.estimator.front_end.geometry
    lines, samples, signals = summary.mean_records.shape
    time_s = (np.arange(samples) - geometry.before) / geometry.sample_rate_hz
    values = summary.mean_records.reshape(-1, signals).T
    return pd.DataFrame(
        {
            "line_ev": np.repeat(summary.lines_ev, samples),
            "time_s": np.tile(time_s, lines),
            **dict(zip(("i", "q") if signals == 2 else ("signal",), values, strict=True)),
        }
    )


def held_out_spectrum(
    home: Home, resonator: str, cooldown: int | None = None, array: str | None = None
) -> pd.DataFrame:
    """A histogram of the deployed model's energies for each line's pulses that it was not trained on.

    The columns are `line_ev`, a bin's centre `energy_ev`, its `width_ev`, and `pulses`. Bins suit each line.
    """
    summary = _deployed(home, resonator, cooldown, array).pulse_summary
    edges_ev = summary.spectrum_edges_ev.astype(float)
    return pd.DataFrame(
        {
            "line_ev": np.repeat(summary.lines_ev, summary.spectra.shape[1]),
            "energy_ev": ((edges_ev[:, 1:] + edges_ev[:, :-1]) / 2).ravel(),
            "width_ev": np.diff(edges_ev).ravel(),
            "pulses": summary.spectra.ravel(),
        }
    )


def _deployed(home: Home, resonator: str, cooldown: int | None, array: str | None) -> Calibrated:
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        return deployed_calibration(session, found, find_resonator(session, found.array, resonator))
