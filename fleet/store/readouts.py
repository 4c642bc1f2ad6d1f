"""Stored runs as a readout board's filter and our core would be given them. The store is left as it is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model.outcome import Flagged, Reason
from ...model.readout import low_pass
from ...model.readout.setup import GEN3, Readout
from .runs import Kind, RunRef

CAPTURE_NOTE = (
    "it is a model of Gen3's captures at 2 MS/s, which the board's filter and core never see: for a model "
    "that is valid on the board, recalibrate with --readout gen3"
)


def readout_of(runs: Sequence[RunRef], name: str | None) -> Readout:
    """With the settings of the last run that has any. Runs from both sides of the low-pass imply Gen3."""
    stored = [run for run in runs if run.records]
    if any(_is_capture(run) for run in stored) and any(
        low_pass.is_board_rate(r.sample_rate_hz) for r in stored
    ):
        name = GEN3
    known = [each for run in runs if (each := _settings(run)) != Readout()]
    return replace(known[-1] if known else Readout(), name=name)


def needs_readout(runs: Sequence[RunRef], readout: Readout) -> bool:
    """Whether these are Gen3's own captures, which are about to be modelled as they are."""
    return readout.name is None and any(
        _is_capture(run) and run.source_format.startswith("Gen3") for run in runs
    )


def unsuited(runs: Sequence[RunRef]) -> Flagged | None:
    """Why these runs cannot have come from a Gen3 board."""
    for run in runs:
        if run.records and not (_is_capture(run) or low_pass.is_board_rate(run.sample_rate_hz)):
            return Flagged(
                Reason.UNUSABLE_RECORDS,
                f"{run.source} has {run.sample_rate_hz / 1e6:g} MS/s, but Gen3 gives I and Q at 2 MS/s "
                "before its low-pass, and 1 MS/s after it",
            )
    return None


def on_board(run: RunRef, traces: np.ndarray, readout: Readout) -> tuple[RunRef, np.ndarray]:
    """A run after the low-pass, in counts, and with the readout's rotation and centre."""
    capture, traces = _is_capture(run), low_pass.board_records(traces, run.sample_rate_hz)
    trigger_index = low_pass.board_trigger(run.trigger_index) if capture else run.trigger_index
    changed = replace(
        run, samples=traces.shape[1], sample_rate_hz=low_pass.BOARD_RATE_HZ, trigger_index=trigger_index
    )
    return changed, low_pass.reframed(traces, _settings(run), readout)


def sweep_on_board(sweep: RunRef, runs: Sequence[RunRef]) -> RunRef:
    """A sweep is in the units of the pulse records."""
    capture = any(_is_capture(run) for run in runs if run.kind is Kind.PULSES)
    return replace(sweep, loop=sweep.loop and low_pass.board_loop(sweep.loop, capture))


def _is_capture(run: RunRef) -> bool:
    return low_pass.is_capture(run.sample_rate_hz, run.signals)


def _settings(run: RunRef) -> Readout:
    centre = None if run.centre_i is None or run.centre_q is None else complex(run.centre_i, run.centre_q)
    return Readout(None, run.rotation_rad, centre)
