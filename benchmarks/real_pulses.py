"""Line widths on every real set of several lines: the network, our optimal filter and two simple rivals.

python -m benchmarks.real_pulses DATA [--set NAME] [--folds N]

Each pulse is measured by estimators that were fitted to the other folds, and counts if the network gives it
flag 0. Errors are from a bootstrap that draws the same pulses for all estimators.

Where every pulse has a label, a width is 2.355 s over the estimator's slope, as in the product's own score.
The probes that give the slope are the same for all estimators. In a mixed spectrum, labels would trim the
lines. There a width is that of the line's peak among all events, over the slope of the estimator's scale
against the filter's. `nist-events` and `nist-ebit` are rebuilt records, not raw ones.

Targets: no line is wider than the best rival's by more than 2σ. The mean width is at most 0.97 of the linear
filter's on optical-tes, and 0.90 of the optimal filter's on nist-events.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from venom_fleet.cli.printing import print_table
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.calibration.scoring import Predictor
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST, Recipe
from venom_fleet.model.robust import FWHM_PER_SIGMA, median_and_sigma

from .expected import sure
from .nist_events import NEAR_EV, labelled_pulses, peak
from .rivals import least_squares, linear_filter

NAMES = ("network", "optimal filter", "linear filter", "least squares")
SETS = {"optical-tes": None, "nist-tes": None, "nist-events": "first", "nist-ebit": "tungsten"}  # and its run
TARGETS = {"optical-tes": ("linear filter", 0.97), "nist-events": ("optimal filter", 0.90)}
RESAMPLES = 100


def load(data: Path, name: str) -> tuple[Pulses, np.ndarray | None]:
    """The labelled run, and any later records, which no estimator is fitted to."""
    if not (run := SETS[name]):
        return labelled_pulses(data / name / "manifest.csv"), None
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        subprocess.run([sys.executable, data / name / "rebuild.py", folder], check=True)
        later = folder / "test" / "pulses.npz"
        traces = np.load(later)["traces"][..., np.newaxis] if later.exists() else None
        return labelled_pulses(folder / run / "manifest.csv"), traces


def observed(model: Calibrated, name: str) -> Predictor:
    """As `observe` measures a run's records, which follows their drift."""
    return lambda traces: np.concatenate([*Meter.for_calibration(model, name).recording([traces])])[
        "energy_ev"
    ]


def fitted(pulses: Pulses, recipe: Recipe, traces: np.ndarray) -> tuple[list[Predictor], np.ndarray]:
    """The estimators in the order of `NAMES`, and which of `traces` the network gives flag 0."""
    selection = sure(select(pulses, recipe))
    model, train = sure(calibrate(selection, recipe)), selection.train
    own: list[Predictor] = [model.estimator.energies, lambda some: model.optimal_filter.predict(some)[0]]
    if np.isnan(pulses.energy_ev).any():  # The probes of labelled pulses would pass for a drift.
        own = [observed(model, "venom"), observed(model, "optimal-filter")]
    return [*own, linear_filter(train), least_squares(train)], model.estimator.predict(traces).flag == 0


def in_folds(pulses: Pulses, recipe: Recipe, folds: int) -> Iterator[tuple[list[Predictor], np.ndarray]]:
    """For each fold, its estimators and the records that they are judged on."""
    for fold in range(folds):
        judged = np.arange(len(pulses)) % folds == fold
        estimators, clean = fitted(pulses.select(~judged), recipe, pulses.traces[judged])
        yield estimators, np.flatnonzero(judged)[clean]


def labelled_widths(pulses: Pulses, recipe: Recipe, folds: int) -> np.ndarray:
    """(lines, estimators, draws), where the first draw is the data themselves."""
    pulses = pulses.select(np.isfinite(pulses.energy_ev))
    probes, parts, lines = sure(select(pulses, recipe)).held_out.probes, [], []
    for estimators, judged in in_folds(pulses, recipe, folds):
        lines.append(line := np.searchsorted(probes.lines_ev, pulses.energy_ev[judged]))
        probed = [pulses.traces[judged] + sign * probes.change[line] for sign in (-1, 0, 1)]
        parts.append([[predict(each) for each in probed] for predict in estimators])
    answers, line, widths = np.concatenate(parts, axis=2), np.concatenate(lines), []
    for index, step_ev in enumerate(probes.step_ev):
        down, plain, up = answers[:, :, line == index].transpose(1, 0, 2)
        centre, sigma = np.array([median_and_sigma(each) for each in plain]).T[:, :, None]
        plain, slopes = plain.clip(centre - 4 * sigma, centre + 4 * sigma), (up - down) / (2 * step_ev)
        draws = _draws(plain.shape[1])
        widths.append(FWHM_PER_SIGMA * plain[:, draws].std(axis=2, ddof=1) / slopes[:, draws].mean(axis=2))
    return np.array(widths)


def spectrum_widths(pulses: Pulses, later: np.ndarray | None, recipe: Recipe, folds: int) -> np.ndarray:
    """The same from all the events of a mixed run, or from the `later` ones."""
    if later is None:
        parts = [[f(pulses.traces[judged]) for f in each] for each, judged in in_folds(pulses, recipe, folds)]
        answers = np.concatenate(parts, axis=1)
    else:
        estimators, clean = fitted(pulses, recipe, later)
        answers = np.array([predict(later[clean]) for predict in estimators])
    widths = []
    for line_ev in pulses.lines_ev:
        near = answers[:, np.abs(answers[1] - line_ev) < 2 * NEAR_EV]
        draws = _draws(near.shape[1])
        widths.append([[_peak_width(each[draw], near[1, draw], line_ev) for draw in draws] for each in near])
    return np.array(widths)


def _peak_width(energies: np.ndarray, plain: np.ndarray, line_ev: float) -> float:
    """Over the local slope against the filter's scale, which the events round the line give."""
    (centre, width), plain_centre = peak(energies, line_ev), peak(plain, line_ev)[0]
    mean, apart = (energies + plain - centre - plain_centre) / 2, energies - plain - centre + plain_centre
    wings = (np.abs(mean) < NEAR_EV) & (np.abs(mean) > 10) & (np.abs(apart) < 10)
    return float(width / (1 + mean[wings] @ apart[wings] / max(float(mean[wings] @ mean[wings]), 1e-9)))


def _draws(count: int) -> np.ndarray:
    return np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(RESAMPLES, count))])


def judge(name: str, lines_ev: np.ndarray, widths: np.ndarray) -> bool:
    """Prints a set's table, and says whether its targets are met."""

    def cell(draws: np.ndarray) -> str:
        return f"{draws[0]:.3f} ± {draws[1:].std():.3f}"

    rows, met, mean = [], True, widths.mean(axis=0)
    for label, line in zip([*(f"{each:g}" for each in lines_ev), "mean"], [*widths, mean], strict=True):
        ratio = line[0] / line[1 + line[1:, 0].argmin()]
        rows.append((label, *map(cell, line), cell(ratio)))
        met &= bool(ratio[0] - 2 * ratio[1:].std() <= 1)
    rows.append(("network's over it", None, *(cell(mean[0] / each) for each in mean[1:]), None))
    print(f"\n{name}: FWHM in eV")
    print_table(("line, eV", *NAMES, "over the best rival"), rows)
    if name in TARGETS:
        rival, most = TARGETS[name]
        met &= bool(mean[0, 0] <= most * mean[NAMES.index(rival), 0])
    print("Targets met." if met else "A target is missed.", flush=True)
    return met


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds a folder for each set")
    parser.add_argument("--set", choices=list(SETS), action="append", help="default: all")
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--quick", action="store_true", help="train briefly, to try the benchmark itself")
    options = parser.parse_args()
    recipe = FAST.with_settings({"training": {"pulses": 3000, "escalate": False}}) if options.quick else FAST
    met = []
    for name in options.set or SETS:
        pulses, later = load(options.data, name)
        if SETS[name]:
            widths = spectrum_widths(pulses, later, recipe, options.folds)
        else:
            widths = labelled_widths(pulses, recipe, options.folds)
        met.append(judge(name, pulses.lines_ev, widths))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
