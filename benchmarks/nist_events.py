"""A real spectrum: where the network and the optimal filter put an X-ray sensor's lines, and how narrowly.

python -m benchmarks.nist_events FOLDER [--pulses N ...]

FOLDER holds `first/manifest.csv`, a mixed run to calibrate on, and `test/pulses.npz`, later events. They are
NIST's events (usnistgov/mass), rebuilt from five coefficients each and real noise. Four lines that the
manifest does not list test the energy scale between and beyond the six that it does.

Target, with all the pulses: each listed line within 1 eV, and each other within 2 eV.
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
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.robust import FWHM_PER_SIGMA

LISTED_EV, UNLISTED_EV = (277, 392.4, 524.9, 705, 851.5, 929.7), (615.2, 718.5, 868.8, 949.8)
WINDOW_EV, NEAR_EV, RESAMPLES = 3.0, 25.0, 60


def labelled_pulses(manifest: Path) -> Pulses:
    with tempfile.TemporaryDirectory() as folder, venom_fleet.Home.open(folder) as home:
        venom_fleet.ingest(home, manifest, 1)
        with home.session() as session:
            return load_pulses(home.pulse_dir, [run.ref for run in session.scalars(select(Run))])


def peak(energies: np.ndarray, centre: float) -> tuple[float, float]:
    """The centre and FWHM of the Gaussian that a window of 3 eV sees, which satellites do not pull."""
    for _ in range(30):
        weights = np.exp(-0.5 * ((energies - centre) / WINDOW_EV) ** 2)
        centre = np.average(energies, weights=weights)
    precision = 1 / np.average((energies - centre) ** 2, weights=weights) - 1 / WINDOW_EV**2
    return centre, FWHM_PER_SIGMA / np.sqrt(max(precision, 1e-3))


def line_figures(network: np.ndarray, plain: np.ndarray, line_ev: float) -> list[float]:
    """The offsets of both, their widths, and the ratio of those.

    The network's width is divided by the local slope of its scale against the filter's. That is measured on
    all events within 25 eV, so a scale that squeezes a line gains nothing.
    """
    (centre, width), (plain_centre, plain_width) = peak(network, line_ev), peak(plain, line_ev)
    near = np.abs(network + plain - 2 * line_ev) < 2 * NEAR_EV
    wings = near & (np.abs(network + plain - centre - plain_centre) > 20) & (np.abs(network - plain) < 10)
    mean, apart = (
        (network + plain - centre - plain_centre)[wings] / 2,
        (network - plain - centre + plain_centre)[wings],
    )
    width /= 1 + mean @ apart / max(mean @ mean, 1e-9)
    return [centre - line_ev, plain_centre - line_ev, width, plain_width, width / plain_width]


def compare_lines(network: np.ndarray, plain: np.ndarray) -> bool:
    rng, rows, met = np.random.default_rng(0), [], True
    for line_ev in sorted((*LISTED_EV, *UNLISTED_EV)):
        near = np.flatnonzero(np.abs(plain - line_ev) < 2 * NEAR_EV)
        draws = [near, *(rng.choice(near, len(near)) for _ in range(RESAMPLES))]
        found, *others = (line_figures(network[draw], plain[draw], line_ev) for draw in draws)
        cells = [
            f"{value:.2f} ± {error:.2f}" for value, error in zip(found, np.std(others, axis=0), strict=True)
        ]
        rows.append((line_ev, *cells[:2], *(cells[2:] if line_ev in LISTED_EV else [None] * 3)))
        met &= abs(found[0]) <= (1 if line_ev in LISTED_EV else 2)
    print_table(("eV", "network's offset", "filter's", "network's FWHM", "filter's", "ratio"), rows)
    return met


def answers(model: Calibrated, traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = model.estimator.predict(traces)
    clean = found.flag == 0
    print(f"{clean.mean():.1%} of the events have flag 0.", *model.notes)
    return found.energy_ev[clean], model.optimal_filter.predict(traces[clean])[0]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pulses", type=int, nargs="*", default=[], help="also train on so few, in turn")
    options = parser.parse_args()
    pulses = labelled_pulses(options.folder / "first" / "manifest.csv")
    traces = np.load(options.folder / "test" / "pulses.npz")["traces"][..., np.newaxis]
    network, plain = answers(calibrate(pulses, FAST), traces)
    met = compare_lines(network, plain)

    labelled, used = np.flatnonzero(np.isfinite(pulses.energy_ev)), 0
    for count in options.pulses:
        model, used = calibrate(pulses.select(labelled[used : used + count]), FAST), used + count
        both = np.array(answers(model, traces))
        lines_ev = np.array(LISTED_EV)[np.abs(both.mean(axis=0)[:, None] - LISTED_EV).argmin(axis=1)]
        errors = np.abs(both - lines_ev)[:, np.abs(both.mean(axis=0) - lines_ev) < 10]
        network_ev, plain_ev = np.median(errors, axis=1)
        print(f"{count} labelled pulses: median error {network_ev:.2f} eV; the filter's {plain_ev:.2f} eV.")
    return met


if __name__ == "__main__":
    sys.exit(not main())
