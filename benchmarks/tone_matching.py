"""How well tones are matched after simulated thermal cycles of real frequency lists.

The frequencies are real. The cycle is an assumption: a smooth shift of some MHz, Gaussian scatter, and random
losses and additions. An ambiguous tone does not count as matched.

    python -m benchmarks.tone_matching LISTS...
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from venom_fleet.fleet.readers.lists import read_frequency_lists
from venom_fleet.fleet.tracking.matching import UNMATCHED, match_tones

LEAST_MATCHED, LEAST_RIGHT = 0.90, 0.995


@dataclass(frozen=True)
class Cycle:
    shift_hz: float = 5e6
    scatter_hz: float = 50e3
    lost: float = 0.05
    new: float = 0.02

    def apply(self, earlier_hz: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The later frequencies in ascending order, and the index that each had before, or UNMATCHED."""
        along = (earlier_hz - earlier_hz.min()) / np.ptp(earlier_hz)
        ripple = 0.2 * np.sin(2 * np.pi * (rng.uniform(0.5, 1.5) * along + rng.random()))
        shift_hz = rng.choice([-1, 1]) * self.shift_hz * (earlier_hz / earlier_hz.mean() + ripple)
        moved_hz = earlier_hz + shift_hz + rng.normal(0, self.scatter_hz, len(earlier_hz))
        survivors = np.flatnonzero(rng.random(len(earlier_hz)) >= self.lost)
        added_hz = rng.uniform(moved_hz.min(), moved_hz.max(), round(self.new * len(earlier_hz)))
        later_hz = np.concatenate([moved_hz[survivors], added_hz])
        order = np.argsort(later_hz)
        return later_hz[order], np.concatenate([survivors, np.full(len(added_hz), UNMATCHED)])[order]


CYCLES = {
    "5 MHz, 50 kHz, 5% lost, 2% new": Cycle(),
    "30 MHz shift": Cycle(shift_hz=30e6),
    "150 kHz scatter": Cycle(scatter_hz=150e3),
    "25% lost, 15% new": Cycle(lost=0.25, new=0.15),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("lists", nargs="+", type=Path)
    parser.add_argument("--cycles", type=int, default=10, help="simulated cycles of each feedline")
    options = parser.parse_args()
    tones = [tone for tone in read_frequency_lists(options.lists) if tone.played]
    feedlines = [
        np.array([tone.frequency_hz for tone in tones if tone.feedline == name])
        for name in dict.fromkeys(tone.feedline for tone in tones)
    ]
    print(
        f"{'simulated cycle':32} {'survivors':>9} {'matched':>8} {'ambiguous':>9} {'wrong':>6} {'right':>8}"
    )
    results = []
    for title, cycle in CYCLES.items():
        rng, total = np.random.default_rng(0), Counter()
        for earlier_hz in feedlines * options.cycles:
            later_hz, truth = cycle.apply(earlier_hz, rng)
            matching = match_tones(earlier_hz, later_hz)
            certain = (matching.partners != UNMATCHED) & ~matching.ambiguous
            total.update(
                survivors=np.sum(truth != UNMATCHED),
                matched=np.sum(certain & (truth != UNMATCHED)),
                ambiguous=np.sum(matching.ambiguous & (truth != UNMATCHED)),
                certain=certain.sum(),
                wrong=np.sum(certain & (matching.partners != truth)),
            )
        matched, right = total["matched"] / total["survivors"], 1 - total["wrong"] / max(total["certain"], 1)
        ambiguous = total["ambiguous"] / total["survivors"]
        print(
            f"{title:32} {total['survivors']:9,} {matched:8.1%} {ambiguous:9.1%} "
            f"{total['wrong']:6} {right:8.2%}"
        )
        results.append(matched >= LEAST_MATCHED and right >= LEAST_RIGHT)
    verdict = "met" if results[0] else "MISSED"
    print(f"Target, for the first: {LEAST_MATCHED:.0%} matched, {LEAST_RIGHT:.1%} right: {verdict}")
    return 0 if results[0] else 1


if __name__ == "__main__":
    sys.exit(main())
