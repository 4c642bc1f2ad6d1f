"""A calibration's own laser runs, read again as a stock board would see them."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from sqlalchemy import select as query
from sqlalchemy.orm import Session

from ...firmware_export.stock.boards import UnfitError
from ...model.calibration.selection import Selection, select
from ...model.measuring.verdicts import Limits
from ...model.outcome import Flagged
from ...model.pulses import Pulses
from ...model.readout.setup import GEN3, Readout
from ...model.recipe import FAST
from ..catalog.calibrations import Calibration
from ..catalog.runs import Run
from ..home import Home
from ..store import RunRef
from ..store.loading import load_pulses
from ..store.readouts import readout_of

_BATCH = 200


@dataclass(frozen=True)
class LaserRuns:
    uid: str  # of the calibration
    pulse_dir: Path
    runs: tuple[RunRef, ...]
    validation_fraction: float
    limits: Limits

    @property
    def readout(self) -> Readout:
        return readout_of(self.runs, GEN3)

    def read(self, counts_per_unit: float | None = None) -> tuple[Selection, Pulses]:
        """The pulses that the calibration was trained and scored on, and all as they were recorded.

        Raises UnfitError with the cause.
        """
        pulses = load_pulses(self.pulse_dir, self.runs, readout=GEN3)
        if isinstance(pulses, Flagged):
            raise UnfitError(pulses.detail)
        if counts_per_unit:
            noise = None if pulses.noise is None else pulses.noise * counts_per_unit
            pulses = replace(pulses, traces=pulses.traces * counts_per_unit, noise=noise)
        recipe = FAST.model_copy(update={"validation_fraction": self.validation_fraction})
        # A run that the calibration left out is left out again. Any other verdict on them was overruled.
        selection = select(pulses, recipe, None, self.limits)
        if isinstance(selection, Flagged):
            selection = select(pulses, recipe, None, self.limits, accept=True)
        if isinstance(selection, Flagged):
            raise UnfitError(selection.detail)
        return selection, pulses


def laser_runs(home: Home, session: Session, calibration_ids: Collection[int]) -> dict[int, LaserRuns]:
    ids, found = list(calibration_ids), {}
    for start in range(0, len(ids), _BATCH):
        chosen = Calibration.id.in_(ids[start : start + _BATCH])
        same = (Run.resonator_id == Calibration.resonator_id) & (Run.cooldown_id == Calibration.cooldown_id)
        runs = defaultdict(list)
        for key, run in session.execute(
            query(Calibration.id, Run).join(Run, same).where(chosen).order_by(Run.id)
        ):
            runs[key].append(run.ref)
        columns = Calibration.id, Calibration.uid, Calibration.run_checksums, Calibration.validation_fraction
        for key, uid, checksums, fraction in session.execute(query(*columns).where(chosen)):
            own = tuple(run for run in runs[key] if run.checksum in checksums)
            found[key] = LaserRuns(uid, home.pulse_dir, own, fraction, home.settings.limits)
    return found
