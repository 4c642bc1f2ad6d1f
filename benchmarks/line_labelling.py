"""How often the pulses of simulated mixed runs are labelled, and how often wrongly.

Heights are drawn from Gaussian lines on a saturating response. A run is misled if over 5% of its labels are
wrong, not counting other pulses within two line widths of the right line.
Where lines overlap or one is dark, the right answer is to give no labels.

    python -m benchmarks.line_labelling
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np
from venom_fleet.model.labelling.assignment import Labelled, label_heights

LASERS_EV = 1239.842 / np.array([1310, 1120, 980, 920, 808, 663, 406])
MOST_MISLED = 0.02


@dataclass(frozen=True)
class Case:
    lines: int = 4
    resolving_power: float = 50.0
    pulses: int = 150  # of a typical line
    unlisted: float = 0.0  # pulses in a peak that is not on the list, over those of a typical line
    dark: bool = False  # one listed line gives no pulses
    satellites: float = 0.0  # pulses 2% above each line but the lowest, over those of the line
    crowd: int = 0  # unlisted lines at random energies, mostly weaker than the listed ones
    continuum: float = 0.0  # pulses in a broad hump, over those of all the listed lines

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The listed lines, the heights, and each pulse's line or NaN."""
        *listed, other = rng.choice(LASERS_EV, self.lines + 1, replace=False)
        counts = self.pulses * np.append(rng.uniform(0.5, 1.5, self.lines), self.unlisted)
        counts[0] *= not self.dark
        energy_ev = np.repeat([*listed, other], counts.astype(int))
        strays = (
            rng.choice(energy_ev[energy_ev > min(listed)], int(self.satellites * counts[1:].sum()))
            if self.satellites
            else np.empty(0)
        )
        strengths = self.pulses * rng.lognormal(-1.5, 1, self.crowd).clip(max=2)
        crowd = np.repeat(np.exp(rng.uniform(-0.5, 1.3, self.crowd)), strengths.astype(int))
        hump = rng.lognormal(0.4, 0.4, int(self.continuum * self.lines * self.pulses))
        unlisted_ev = np.concatenate([1.02 * strays, crowd, hump])
        # No height can tell a line's own pulses from others that have its energy.
        nearest = np.array(listed)[np.abs(unlisted_ev[:, np.newaxis] - listed).argmin(axis=1)]
        under = np.abs(unlisted_ev / nearest - 1) < 2 / self.resolving_power
        truth_ev = np.where(energy_ev == other, np.nan, energy_ev)
        truth_ev = np.append(truth_ev, np.where(under, nearest, np.nan))
        energy_ev = np.append(energy_ev, unlisted_ev)
        absorbed_ev = energy_ev * (1 + rng.normal(0, 1 / 2.355 / self.resolving_power, len(energy_ev)))
        heights = absorbed_ev / (1 + rng.uniform(0, 0.15) * absorbed_ev)
        return np.array(listed), heights[:, np.newaxis], truth_ev


CASES = {
    "4 lines, R 50": Case(),
    "2 lines, R 20": Case(2, 20),
    "6 lines, R 50, 30 pulses each": Case(6, pulses=30),
    "a weak unlisted peak": Case(unlisted=0.15),
    "an unlisted peak as strong as a line": Case(unlisted=1),
    "satellites, R 250, 150 pulses each": Case(resolving_power=250, satellites=0.4),
    "satellites, R 250, 3,000 pulses each": Case(resolving_power=250, pulses=3000, satellites=0.4),
    "a listed line is dark": Case(dark=True),
    "4 lines, R 8": Case(resolving_power=8),
    "R 500, 15 unlisted lines, a continuum": Case(resolving_power=500, pulses=300, crowd=15, continuum=1),
    "the same, and a listed line is dark": Case(4, 500, 300, dark=True, crowd=15, continuum=1),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100, help="simulated runs of each case")
    runs = parser.parse_args().runs
    print(f"{'simulated run':38} {'labelled':>8} {'flagged':>8} {'misled':>7}")
    worst = 0.0
    for title, case in CASES.items():
        rng, labelled, misled = np.random.default_rng(0), 0, 0
        for _ in range(runs):
            lines_ev, heights, truth_ev = case.draw(rng)
            if isinstance(result := label_heights(heights, lines_ev.tolist()), Labelled):
                given = np.isfinite(result.energy_ev)
                labelled += 1
                misled += np.mean(result.energy_ev[given] != truth_ev[given]) > 0.05
        print(
            f"{title:38} {labelled / runs:8.0%} {1 - labelled / runs:8.0%} {misled / runs:7.0%}", flush=True
        )
        worst = max(worst, misled / runs)
    print(f"Target: at most {MOST_MISLED:.0%} misled: {'met' if worst <= MOST_MISLED else 'MISSED'}")
    return 0 if worst <= MOST_MISLED else 1


if __name__ == "__main__":
    sys.exit(main())
