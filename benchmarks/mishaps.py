"""Whether slips in a calibration give wrong energies without a flag, and healthy resonators are left alone.

python -m benchmarks.mishaps [--mishaps 500] [--healthy 1000]

Resonators alternate between the presets, and wander by 1% of gain and 1% of a linewidth from run to run.
Each slip's size is drawn evenly in its logarithm, with either sign. One in five resonators has it in two
runs, and one in ten has a second slip of another kind. Those that are not flagged are trained, gated and
tried on fresh photons of every line, taken in a new run at the resonator's mean gain.
"""

import argparse
import cProfile
import pstats
import sys
import time
from collections import Counter, defaultdict
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.recalibration.gate import judge
from venom_fleet.fleet.settings import Settings
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.flags import FLAG, PhotonFlag
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.outcome import Flagged
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import INHF, PTSI, Preset, SimulatedArray, SimulatedResonator, Wander

from tests import mishaps

from .expected import sure

PULSES_A_LINE, FRESH_PHOTONS, WRONG = 300, 200, 0.03
MOST_WRONG, MOST_FALSE_FLAGS, MOST_PHOTONS_LOST, MOST_COST = 0.01, 0.005, 0.01, 0.1
WANDER = Wander(gain=0.01, linewidths=0.01)
ENDINGS = "flagged", "mended", "harmless", "wrong, with a note", "wrong"
NEW_FLAGS = PhotonFlag.OPERATING_POINT | PhotonFlag.SHAPE

# The least and the largest size: a logarithm of a factor, radians, half linewidths, samples or a share.
SIZES = {
    "wrong_label": (0.003, 0.4),
    "other_laser": (1, 1),
    "gain": (0.003, 0.4),
    "rotation": (0.003, 1.5),
    "swapped": (1, 1),
    "response": (0.003, 0.4),
    "detuned": (0.003, 0.5),
    "late": (1, 100),
    "sample_rate": (0.01, 0.7),
    "noise_triggers": (0.02, 1),
    "second_population": (0.02, 0.8),
}


def resonator_of(index: int, seed: int) -> SimulatedResonator:
    return SimulatedArray((PTSI, INHF)[index % 2], seed, wander=WANDER).resonator(index)


def with_mishaps(resonator: SimulatedResonator, rng: np.random.Generator) -> tuple[Pulses, str, str]:
    """The pulses, the kind of the first slip, and all that was done."""
    pulses, done = resonator.laser_runs(PULSES_A_LINE), []
    kinds = rng.choice(list(SIZES), 1 + (rng.random() < 0.1), replace=False).tolist()
    for kind in kinds:
        size = rng.choice([-1, 1]) * np.exp(rng.uniform(*np.log(SIZES[kind])))
        slip = getattr(mishaps, kind)
        if kind == "second_population":
            slip = partial(slip, share=rng.uniform(0.03, 0.5))
        for run in rng.choice(len(pulses.lines_ev), 1 + (rng.random() < 0.2), replace=False).tolist():
            pulses = slip(pulses, resonator, run, size)
            done.append(f"{kind} of {size:.3g} in run {run}")
    return pulses, kinds[0], ", ".join(done)


@cache
def start_for(preset: Preset) -> Calibrated:
    """Another resonator's model, as a warm start and for its geometry."""
    return sure(calibrate(SimulatedArray(preset, 99).resonator(0).laser_runs(PULSES_A_LINE), FAST))


def deployed(pulses: Pulses, preset: Preset) -> Calibrated | None:
    start = start_for(preset)
    model = calibrate(pulses, FAST, start.estimator.front_end.geometry, start.weights)
    if isinstance(model, Flagged):
        return None
    return model if judge(model.score, model.filter_score, None, Settings().gate).passed else None


def tried(model: Calibrated, resonator: SimulatedResonator) -> tuple[float, float]:
    """The worst line's bias among photons of flag 0, and the share that only the new flags take away."""
    worst, lost, resonator = 0.0, [], replace(resonator, wander=replace(WANDER, gain=0.0))
    for run, line_ev in enumerate(resonator.preset.lines_ev):
        records = resonator.in_run(run, seed=1).records(np.full(FRESH_PHOTONS, line_ev))
        rows = np.concatenate(
            list(Meter.for_calibration(model).recording([records.traces], records.trigger_index))
        )
        flag, energy_ev = rows["flag"][rows["primary"]], rows["energy_ev"][rows["primary"]]
        lost.append(np.mean((flag & NEW_FLAGS != 0) & (flag & ~FLAG(NEW_FLAGS) == 0)))
        if (clean := flag == 0).sum() >= FRESH_PHOTONS / 10:
            worst = max(worst, abs(energy_ev[clean].mean() / line_ev - 1))
    return worst, float(np.mean(lost))


def mishap_trials(count: int, seed: int) -> float:
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    for index in range(count):
        resonator = resonator_of(index, seed)
        pulses, kind, done = with_mishaps(resonator, np.random.default_rng([seed, index]))
        ending = "flagged"
        if model := deployed(pulses, resonator.preset):
            bias, _ = tried(model, resonator)
            ending = ENDINGS[1 + 2 * (bias > WRONG) + (not model.notes)]
            if bias > WRONG:
                print(
                    f"{index} ({resonator.preset.name}) is {bias:.1%} off after {done}",
                    model.notes,
                    flush=True,
                )
        tally[kind][ending] += 1
        tally["all"][ending] += 1
    print_table(("slip", *ENDINGS), [(kind, *(tally[kind][e] for e in ENDINGS)) for kind in (*SIZES, "all")])
    return tally["all"][ENDINGS[-1]] / count


def healthy_trials(count: int, trained: int, seed: int) -> tuple[float, float]:
    """Only the checks of the runs can give a new flag, so most resonators need no training."""
    flagged, noted, lost = 0, 0, []
    for index in range(count):
        resonator = resonator_of(index, seed + 1)
        pulses = resonator.laser_runs(PULSES_A_LINE)
        selection = select(pulses, FAST)
        if isinstance(selection, Flagged) or selection.notes:
            flagged, noted = flagged + (isinstance(selection, Flagged) or bool(selection.left_out)), noted + 1
            print(
                f"healthy {index}:",
                selection if isinstance(selection, Flagged) else selection.notes,
                flush=True,
            )
        elif index < trained and (model := deployed(pulses, resonator.preset)):
            lost.append(tried(model, resonator)[1])
    print(
        f"Healthy: {flagged} of {count} were flagged or lost a run, and {noted - flagged} more have a note."
    )
    if lost:
        error = np.std(lost) / len(lost) ** 0.5
        print(f"Photons lost to the new flags, on {len(lost)} resonators: {np.mean(lost):.2%} ± {error:.2%}.")
    return flagged / count, float(np.mean(lost or [0]))


def cost_of_checks(count: int, seed: int) -> float:
    """What the checks and the scale's table add to a warm calibration's CPU time, at worst of the presets."""
    added = "align_runs", "mend_runs", "measure_heights", "check_runs", "moved", "with_table"
    shares = []
    for first, preset in enumerate((PTSI, INHF)):
        start_for(preset)
        profile = cProfile.Profile(time.process_time)
        for index in range(first, 2 * count, 2):
            profile.runcall(deployed, resonator_of(index, seed).laser_runs(PULSES_A_LINE), preset)
        seconds = Counter[str]()
        for (file, _, name), (*_, cumulative, _) in vars(pstats.Stats(profile))["stats"].items():
            fits = (Path(file).stem, name) == ("record_checks", "fit")
            seconds["checks" if fits or name in added else name] += cumulative
        shares.append(seconds["checks"] / (seconds["deployed"] - seconds["checks"]))
        print(f"{preset.name}: the checks add {shares[-1]:.1%} to {seconds['deployed'] / count:.2f} s.")
    return max(shares)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mishaps", type=int, default=500)
    parser.add_argument("--healthy", type=int, default=1000)
    parser.add_argument("--trained", type=int, default=30, help="of the healthy ones")
    parser.add_argument("--timed", type=int, default=6, help="of each preset")
    parser.add_argument("--seed", type=int, default=12)
    options, met = parser.parse_args(), True
    if options.timed:
        with threadpool_limits(1):  # as in a worker; idle BLAS threads would count as the calibration's time
            met &= cost_of_checks(options.timed, options.seed) <= MOST_COST
    if options.healthy:
        false_flags, lost = healthy_trials(options.healthy, options.trained, options.seed)
        met &= false_flags < MOST_FALSE_FLAGS and lost < MOST_PHOTONS_LOST
    if options.mishaps:
        wrong = mishap_trials(options.mishaps, options.seed)
        print(f"Without a word, and over {WRONG:.0%} wrong: {wrong:.1%} (target: under {MOST_WRONG:.0%}).")
        met &= wrong < MOST_WRONG
    return met


if __name__ == "__main__":
    sys.exit(not main())
