"""Two real X-ray sensors, hours after their calibration: how many photons are kept, and where the lines lie.

python -m benchmarks.real_drift DATA [--set NAME]

Each is calibrated on its early run alone. The records are rebuilt from NIST's events (usnistgov/mass), and
are not raw. Photons are counted within the calibrated range. Errors are from a bootstrap. The peer is our
optimal filter with a plain regression on each record's baseline.

Targets: 95% of the photons kept, and the network's lines within 1 eV.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from venom_fleet.cli.printing import print_table
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.measuring.rows import joined
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST

from .expected import sure
from .nist_events import labelled_pulses, peak

SETS = {"nist-events": ("first", "late"), "nist-ebit": ("tungsten", "tungsten_late")}
LEAST_KEPT, WITHIN_EV, RESAMPLES = 0.95, 1.0, 30


def regressed(model: Calibrated, early: Pulses, late: np.ndarray) -> np.ndarray:
    def read(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level = traces[:, model.estimator.front_end.baseline, 0].mean(axis=1, dtype=np.float64)
        return model.optimal_filter.predict(traces)[0], level

    (energy_ev, level), (late_ev, late_level) = read(early.traces), read(late)
    near = (np.abs(energy_ev - early.energy_ev) < 10) & (model.estimator.predict(early.traces).flag == 0)
    missed, line_ev = (energy_ev - early.energy_ev)[near], early.energy_ev[near]
    slope = np.polyfit((level[near] - np.median(level)) * line_ev, missed, 1)[0]
    return late_ev / (1 + slope * (late_level - np.median(level)))


def judge(data: Path, name: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, data / name / "rebuild.py", folder], check=True)
        early = labelled_pulses(Path(folder, SETS[name][0], "manifest.csv"))
        late = np.load(Path(folder, SETS[name][1], "pulses.npz"))["traces"][..., None]
    model, rng = sure(calibrate(early, FAST)), np.random.default_rng(0)
    rows, filtered = (
        joined(list(Meter.for_calibration(model, each).recording([late])))
        for each in ("venom", "optimal-filter")
    )
    kept, within = rows["flag"] == 0, rows["flag"] & PhotonFlag.OUT_OF_RANGE == 0
    readings = {
        "Network": rows["energy_ev"],
        "uncorrected": model.estimator.energies(late),
        "Filter": filtered["energy_ev"],
        "Peer": regressed(model, early, late),
    }
    table, worst = [], 0.0
    for line_ev in early.lines_ev.tolist():
        offsets = [peak(each[kept], line_ev)[0] - line_ev for each in readings.values()]
        draws = (rng.choice(rows["energy_ev"][kept], kept.sum()) for _ in range(RESAMPLES))
        table.append([line_ev, *offsets, float(np.std([peak(draw, line_ev)[0] for draw in draws]))])
        worst = max(worst, abs(offsets[0]))
    print(f"{name}, rebuilt records: {kept.sum():,} of {within.sum():,} kept. Offsets in eV:")
    print_table(["Line", *readings, "Error"], table)
    return kept.sum() >= LEAST_KEPT * within.sum() and worst <= WITHIN_EV


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--set", choices=SETS)
    options = parser.parse_args()
    return all([judge(options.data, name) for name in SETS if options.set in (None, name)])


if __name__ == "__main__":
    sys.exit(not main())
