"""What runs in the workers: a deployed model and stored runs in, a verdict on drift out."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...model.calibration.calibrate import Calibrated
from ...model.calibration.drift import FEWEST_PULSES, Change, Limits, measure_change, same_line
from ...model.calibration.selection import select
from ...model.outcome import Flagged
from ...model.pulses import Pulses
from ...model.recipe import Recipe
from ..catalog.artifact import decode
from ..errors import FleetError
from ..store import RunRef
from ..store.loading import load_pulses

# The severity of pulses that the model cannot read at all: worse than any drift that can be measured.
UNREADABLE = 1000.0


@dataclass(frozen=True)
class DriftTask:
    resonator_id: int
    pulse_dir: Path
    model: bytes
    validation_fraction: float
    before: Sequence[RunRef]
    after: Sequence[RunRef]
    limits: Limits
    recipe: Recipe


@dataclass(frozen=True)
class Measurement:
    change: Change | None
    severity: float
    detail: str
    obstacle: str | None = None  # after a drift: why the new runs alone cannot give a model


def measure_drift(task: DriftTask) -> Measurement:
    after = load_pulses(task.pulse_dir, task.after)
    if isinstance(after, Flagged):
        return Measurement(None, UNREADABLE, "the new runs cannot be measured", after.detail)
    calibrated, before = decode(task.model, Calibrated), load_pulses(task.pulse_dir, task.before)
    if isinstance(before, Flagged):
        raise FleetError(
            "The runs of its deployed model are lost. Run `venom-fleet recalibrate --force` on it."
        )
    try:
        change = measure_change(calibrated, before, after, task.validation_fraction)
    except ValueError as error:
        detail = f"the model cannot read the new records: {error}"
        return Measurement(None, UNREADABLE, detail, _obstacle(after, calibrated, task.recipe))
    severities = change.severities(task.limits)
    severity = min(max([0.0, *(each for each, _ in severities)]), UNREADABLE)
    if severity > 1:
        detail = "; ".join([words for each, words in severities if each > 1][:2])
        return Measurement(change, severity, detail, _obstacle(after, calibrated, task.recipe))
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


def _obstacle(pulses: Pulses, calibrated: Calibrated, recipe: Recipe) -> str | None:
    selection = select(pulses, recipe)
    if isinstance(selection, Flagged):
        return selection.detail
    # A model of a narrower range must not take the place of a wider one unasked.
    lines, (low, *_, high) = selection.train.lines_ev.tolist(), calibrated.pulse_summary.lines_ev.tolist()
    for end, reached in ((low, lines[0] <= low), (high, lines[-1] >= high)):
        if not reached and same_line(end, lines) is None:
            return f"they lack the line at {end:.4g} eV"
    return None
