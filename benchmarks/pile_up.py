"""How often a second photon is flagged, against its separation from the first; and the false flags.

The flags here come from a record's shape, so no network is trained. `honest_figures` counts the false flags
of a whole model. Both photons have one energy, drawn evenly from the calibrated range.
"""

import argparse
import sys

import numpy as np
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray, SimulatedResonator

from .expected import sure

DECAY_US = {"ptsi": 40, "inhf": 355}
SEPARATIONS = (-4, -3, -2, -1, -0.3, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 4, 4.8, 6)  # in decay times
MOST_FALSE_FLAGS = 0.01
LEAST_DETECTION = 0.95  # from half a decay time to four


def flag_rates(
    resonator: SimulatedResonator, separations_us: np.ndarray, pairs: int, clean: int
) -> np.ndarray:
    """(1 + separations, 2): the shares with the pile-up flag and with any flag, of clean pulses first."""
    selection = sure(select(resonator.laser_runs(300), FAST))
    lines_ev, rates = resonator.preset.lines_ev, []
    for seed, (separation_us, count) in enumerate([(np.nan, clean), *((s, pairs) for s in separations_us)]):
        energy_ev = np.linspace(lines_ev[0], lines_ev[-1], count)
        traces = resonator.records(energy_ev, 1 + seed, separation_s=1e-6 * separation_us).traces
        flags = selection.screen.flags(selection.front_end.apply(traces), selection.front_end)
        rates.append([np.mean(flags & PhotonFlag.PILE_UP != 0), np.mean(flags != 0)])
    return np.array(rates)


def judge(preset: str, resonators: int, pairs: int, clean: int) -> bool:
    array, separations = SimulatedArray(PRESETS[preset]), np.array(SEPARATIONS)
    separations_us = separations * DECAY_US[preset]
    rates = np.array(
        [flag_rates(array.resonator(k), separations_us, pairs, clean) for k in range(resonators)]
    )
    print(f"\n{preset}, {resonators} simulated resonators\ndecay times      µs  pile-up  any flag")
    for separation, us, (pile_up, flagged) in zip(
        separations, separations_us, rates.mean(axis=0)[1:], strict=True
    ):
        print(f"{separation:11g}{us:8.0f}{pile_up:9.1%}{flagged:10.1%}")
    false, detection = rates[:, 0, 1], rates[:, 1:, 0][:, (separations >= 0.5) & (separations <= 4)].min()
    print(f"false flags: mean {false.mean():.2%}, worst {false.max():.2%} (at most {MOST_FALSE_FLAGS:.0%})")
    print(f"worst detection from 0.5 to 4 decay times: {detection:.1%} (at least {LEAST_DETECTION:.0%})")
    return bool(false.max() <= MOST_FALSE_FLAGS and detection >= LEAST_DETECTION)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=4, help="of each preset")
    parser.add_argument("--pairs", type=int, default=250, help="of each resonator at each separation")
    parser.add_argument("--clean", type=int, default=4000, help="single photons of each resonator")
    options = parser.parse_args()
    met = [judge(preset, options.resonators, options.pairs, options.clean) for preset in PRESETS]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
