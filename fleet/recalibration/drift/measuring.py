"""What runs in the workers: stored runs and any deployed model in, a verdict on drift out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....model.calibration.calibrate import Calibrated
from ....model.calibration.drift import FEWEST_PULSES, Change, DriftLimits, Reference, same_line
from ....model.calibration.selection import select
from ....model.outcome import Flagged
from ....model.pulses import Pulses
from ....model.recipe import Recipe
from ...catalog.artifact import decode
from ...errors import FleetError
from ...store import Kind, RunRef
from ...store.loading import load_pulses

# The severity of pulses that the model cannot read at all: worse than any drift that can be measured.
UNREADABLE = 1000.0


@dataclass(frozen=True)
class Baseline:
    """A deployed model, encoded, and the runs that it was calibrated on."""

    content: bytes
    validation_fraction: float
    runs: Sequence[RunRef]


@dataclass(frozen=True)
class DriftTask:
    resonator_id: int
    pulse_dir: Path
    baseline: Baseline | None
    latest: Sequence[RunRef]
    earlier: Sequence[Sequence[RunRef]]  # deliveries that the latest have overtaken
    limits: DriftLimits
    recipe: Recipe


@dataclass(frozen=True)
class Measurement:
    change: Change | None
    severity: float
    detail: str
    obstacle: str | None = None  # after a drift: why the new runs alone cannot give a model


def measure_drift(task: DriftTask) -> tuple[Measurement | None, set[str]]:
    """The deployed model on the latest runs, and the checksums of the earlier ones that disagree."""
    readout = _readout(task)
    latest = load_pulses(task.pulse_dir, task.latest, readout=readout)
    if task.baseline is None:
        reference = None if isinstance(latest, Flagged) else Reference.of_pulses(latest, task.recipe)
        return None, _strays(task, reference) if reference else set()
    if isinstance(latest, Flagged):
        return Measurement(None, UNREADABLE, "the new runs cannot be measured", latest.detail), set()
    before = load_pulses(task.pulse_dir, task.baseline.runs, readout=readout)
    if isinstance(before, Flagged):
        raise FleetError(
            "The runs of its deployed model are lost. Run `venom-fleet recalibrate --force` on it."
        )
    try:
        calibrated = decode(task.baseline.content, Calibrated)
    except FleetError:
        obstacle = _obstacle(latest, before.lines_ev, task.recipe)
        return Measurement(None, UNREADABLE, "its stored model is damaged", obstacle), set()
    reference = Reference.of_model(calibrated, before, task.baseline.validation_fraction)
    measurement = _measure(reference, latest, task.limits)
    if measurement.severity > 1:
        obstacle = _obstacle(latest, calibrated.pulse_summary.lines_ev, task.recipe)
        return replace(measurement, obstacle=obstacle), set()
    return measurement, _strays(task, reference)


def _readout(task: DriftTask) -> str | None:
    """The deployed model's, since the runs must be as that model reads them."""
    with suppress(FleetError):
        if task.baseline:
            readout = decode(task.baseline.content, Calibrated).readout
            return readout and readout.name
    return task.recipe.readout


def _strays(task: DriftTask, reference: Reference) -> set[str]:
    strays = set()
    for delivery in task.earlier:
        pulses = load_pulses(task.pulse_dir, delivery, readout=_readout(task))
        if isinstance(pulses, Flagged):
            continue
        # Records that are only too short to read are no evidence of a drift.
        if (found := _measure(reference, pulses, task.limits)).change and found.severity > 1:
            strays |= {run.checksum for run in delivery if run.kind == Kind.PULSES}
    return strays


def _measure(reference: Reference, pulses: Pulses, limits: DriftLimits) -> Measurement:
    try:
        change = reference.change(pulses)
    except ValueError as error:
        return Measurement(None, UNREADABLE, f"the model cannot read the new records: {error}")
    severities = [(each.severity(limits.sigmas), str(each)) for each in change.verdicts(limits)]
    severity = min(max([0.0, *(each for each, _ in severities)]), UNREADABLE)
    if severity > 1:
        detail = "; ".join([words for each, words in severities if each > 1][:2])
        return Measurement(change, severity, detail)
    if change.new_lines_ev:
        lines = ", ".join(f"{line:.4g}" for line in change.new_lines_ev)
        return Measurement(change, severity, f"it has pulses of {lines} eV, which the model has not seen")
    if not change.lines:
        return Measurement(
            change, severity, f"{change.pulses} clean, labelled pulses, of the {FEWEST_PULSES} needed"
        )
    return Measurement(
        change, severity, f"energies moved by {change.gain_shift:+.2%} ± {change.gain_error:.2%}"
    )


def _obstacle(pulses: Pulses, needed_ev: np.ndarray, recipe: Recipe) -> str | None:
    selection = select(pulses, recipe)
    if isinstance(selection, Flagged):
        return selection.detail
    # A model of a narrower range must not take the place of a wider one unasked.
    lines, (low, *_, high) = selection.train.lines_ev.tolist(), needed_ev.tolist()
    for end, reached in ((low, lines[0] <= low), (high, lines[-1] >= high)):
        if not reached and same_line(end, lines) is None:
            return f"they lack the line at {end:.4g} eV"
    return None
