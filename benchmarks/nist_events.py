"""A real spectrum: where the network and the optimal filter put an X-ray sensor's lines.

python -m benchmarks.nist_events FOLDER

FOLDER holds `first/manifest.csv`, a mixed run to calibrate on, and `test/pulses.npz`, later events. They are
NIST's events (usnistgov/mass), rebuilt from five coefficients each and real noise. Four lines that the
manifest does not list test the energy scale between and beyond the six that it does.

Target: each listed line within 1 eV, and each other within 2 eV.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import venom_fleet
from sqlalchemy import select
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.runs import Run
from venom_fleet.fleet.store.loading import load_pulses
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.robust import FWHM_PER_SIGMA

from .expected import sure

LISTED_EV, UNLISTED_EV = (277, 392.4, 524.9, 705, 851.5, 929.7), (615.2, 718.5, 868.8, 949.8)
WINDOW_EV, NEAR_EV, RESAMPLES = 3.0, 25.0, 60


def labelled_pulses(manifest: Path) -> Pulses:
    with tempfile.TemporaryDirectory() as folder, venom_fleet.Home.open(folder) as home:
        venom_fleet.ingest(home, manifest, 1)
        with home.session() as session:
            return sure(load_pulses(home.pulse_dir, [run.ref for run in session.scalars(select(Run))]))


def peak(energies: np.ndarray, centre: float) -> tuple[float, float]:
    """The centre and FWHM of the Gaussian that a window of 3 eV sees, which satellites do not pull."""
    weights = np.ones(len(energies))
    for _ in range(30):
        weights = np.exp(-0.5 * ((energies - centre) / WINDOW_EV) ** 2)
        centre = float(np.average(energies, weights=weights))
    precision = 1 / np.average((energies - centre) ** 2, weights=weights) - 1 / WINDOW_EV**2
    return centre, FWHM_PER_SIGMA / np.sqrt(max(precision, 1e-3))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    model = sure(calibrate(labelled_pulses(folder / "first" / "manifest.csv"), FAST))
    traces = np.load(folder / "test" / "pulses.npz")["traces"][..., np.newaxis]
    found = model.estimator.predict(traces)
    clean = found.flag == 0
    print(f"{clean.mean():.1%} of the events have flag 0.", *model.notes)
    both = np.array([found.energy_ev[clean], model.optimal_filter.predict(traces[clean])[0]])
    rng, rows, met = np.random.default_rng(0), [], True
    for line_ev in sorted((*LISTED_EV, *UNLISTED_EV)):
        near = np.flatnonzero(np.abs(both[1] - line_ev) < 2 * NEAR_EV)
        draws = [near, *(rng.choice(near, len(near)) for _ in range(RESAMPLES))]
        offsets = np.array([[peak(each[draw], line_ev)[0] - line_ev for draw in draws] for each in both])
        rows.append((line_ev, *(f"{each[0]:+.2f} ± {each[1:].std():.2f}" for each in offsets)))
        met &= bool(abs(offsets[0, 0]) <= (1 if line_ev in LISTED_EV else 2))
    print_table(("eV", "network's offset", "filter's"), rows)
    return met


if __name__ == "__main__":
    sys.exit(not main())
