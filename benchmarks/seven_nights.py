"""Seven simulated nights of `nightly`, in which some resonators drift and the rest do not.

Each night every resonator gets a new laser run. A drifter's gain either steps once or creeps every night.
Bias is measured on fresh simulated photons, as the mean over the lines of |mean estimate / energy - 1|.
Afterwards a night with nothing new must change nothing, and models from a crippled recipe must be refused.
"""

import argparse
import shutil
import sys
import tempfile
from dataclasses import dataclass

import numpy as np
from sqlalchemy import func, select
from venom_fleet import Home, doctor, nightly, recalibrate, simulate, status
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.calibrations import Calibration
from venom_fleet.fleet.catalog.models import load_estimators
from venom_fleet.fleet.cluster.runner import Cluster
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray

from .expected import sure
from .fresh_photons import FreshPhotons, Truth

NIGHTS = 7
STEPS = (0.02, -0.02, 0.03, -0.03, 0.05, -0.05, 0.08, -0.08)
CREEPS = (0.005, -0.005, 0.01, -0.01)
MOST_BIAS = 0.01
MOST_STABLE_RETRAINED = 0.02
CRIPPLED = FAST.with_settings({"training": {"pulses": 256, "warm_start": False, "escalate": False}})


@dataclass(frozen=True)
class Drifter:
    index: int
    size: float
    step_night: int | None  # None for one that creeps by `size` a night

    def gain(self, night: int) -> float:
        return 1 + self.size * (night if self.step_night is None else night >= self.step_night)

    def __str__(self) -> str:
        return f"{self.size:+.1%} " + (f"on night {self.step_night}" if self.step_night else "a night")


@dataclass(frozen=True)
class Lab:
    home: Home
    array: SimulatedArray
    options: argparse.Namespace

    def deliver(self, night: int, drifters: list[Drifter]) -> None:
        inbox, options = self.home.path / "inbox", self.options
        shutil.rmtree(inbox, ignore_errors=True)
        simulate(
            inbox / f"night-{night}",
            options.preset,
            options.resonators,
            options.pulses,
            night=night,
            seed=options.seed,
            samples=options.samples,
            wander={"gain": options.wander, "linewidths": options.wander},
            gains={self.array.name(drifter.index): drifter.gain(night) for drifter in drifters},
        )

    def deployed(self) -> dict[str, int | None]:
        return {row.id: row.calibration_id for row in status(self.home).resonators}

    def truths(self, index: int, gain: float, calibration_ids: list[int | None]) -> list[Truth]:
        resonator = self.array.resonator(index).drifted(gain=gain)
        photons = FreshPhotons(resonator, np.array(self.array.preset.lines_ev), 400, self.options.samples)
        with self.home.session() as session:
            return [
                photons.measure(model.energies)
                for _, model in load_estimators(session, list(map(sure, calibration_ids)))
            ]

    def models(self) -> int:
        with self.home.session() as session:
            return session.scalar(select(func.count(Calibration.id))) or 0


def run_nights(lab: Lab, drifters: list[Drifter]) -> dict[str, bool]:
    names = {lab.array.name(drifter.index): drifter for drifter in drifters}
    lab.deliver(0, drifters)
    summaries = [nightly(lab.home, 1)]
    stable = {name for name, model in lab.deployed().items() if model} - names.keys()
    rows, false_alarms, retrained, left = [], set(), {name: [] for name in names}, []
    for night in range(1, NIGHTS + 1):
        lab.deliver(night, drifters)
        before = lab.deployed()
        summaries.append(summary := nightly(lab.home))
        print(
            f"night {night}: {summary.headline}",
            *summary.needs_attention.items(),
            sep="\n  ",
            file=sys.stderr,
        )
        results, after = {item.id: item.result for item in summary.retrained}, lab.deployed()
        false_alarms |= results.keys() & stable
        for name, drifter in names.items():
            if drifter.gain(night) == drifter.gain(night - 1) and name not in results:
                continue
            old, new = lab.truths(drifter.index, drifter.gain(night), [before[name], after[name]])
            old_bias, new_bias = (float(np.abs(truth.bias).mean()) for truth in (old, new))
            if name in results:
                retrained[name].append((night, new_bias))
                worst = float(np.abs(new.bias).max())
                rows.append(
                    (night, name, str(drifter), results[name], 100 * old_bias, 100 * new_bias, 100 * worst)
                )
            else:
                left.append(new_bias)
    print_table(
        ("night", "resonator", "drift", "gate", "bias before %", "after %", "worst line after %"), rows
    )
    caught = [
        name
        for name, drifter in names.items()
        if any(drifter.step_night in (None, night) for night, _ in retrained[name])
    ]
    worst = max((bias for nights in retrained.values() for _, bias in nights), default=np.inf)
    print(f"\nLargest bias on a night when a creep had not reached the limit yet: {max(left, default=0):.2%}")
    return {
        f"drifters retrained, a step on its own night: {len(caught)} of {len(names)}": len(caught)
        == len(names),
        f"largest bias after retraining: {worst:.2%}": worst < MOST_BIAS,
        f"stable resonators ever retrained: {len(false_alarms)} of {len(stable)}": len(false_alarms)
        <= MOST_STABLE_RETRAINED * len(stable),
        "every night ended ok": all(summary.status == "ok" for summary in summaries),
    }


def run_quiet_night(lab: Lab) -> dict[str, bool]:
    models, summary = lab.models(), nightly(lab.home)
    quiet = lab.models() == models and summary.job_id is None and not summary.exported
    return {"a night with nothing new trains and exports nothing": quiet}


def offer_worse_models(lab: Lab, indices: list[int]) -> dict[str, bool]:
    before, names = lab.deployed(), [lab.array.name(index) for index in indices]
    job = recalibrate(lab.home, recipe=CRIPPLED, resonators=names)
    ratios = []
    for index, name in zip(indices, names, strict=True):
        with lab.home.session() as session:
            owner = session.get_one(Calibration, before[name]).resonator_id
            offered = session.scalars(
                select(Calibration.id).filter_by(job_id=job.job_id, resonator_id=owner)
            ).one()
        old, new = lab.truths(index, 1.0, [before[name], offered])
        ratios.append(new.r.mean() / old.r.mean())
    kept = sum(lab.deployed()[name] == before[name] for name in names)
    worse = f"{min(ratios):.2f} to {max(ratios):.2f} of the true R"
    return {
        f"crippled models ({worse}) refused: {kept} of {len(names)}": kept == len(names) and max(ratios) < 1
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(PRESETS), default="ptsi")
    parser.add_argument("--resonators", type=int, default=64)
    parser.add_argument("--pulses", type=int, default=200, help="for each line and night")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--wander", type=float, default=0.01, help="of gain and of a linewidth, between runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    order = iter(rng.permutation(options.resonators).tolist())
    drifters = [Drifter(next(order), size, int(rng.integers(1, NIGHTS + 1))) for size in STEPS]
    drifters += [Drifter(next(order), size, None) for size in CREEPS]
    with tempfile.TemporaryDirectory() as folder, Home.open(folder) as home, Cluster.start(home.settings):
        lab = Lab(home, SimulatedArray(PRESETS[options.preset], options.seed), options)
        checks = run_nights(lab, drifters) | run_quiet_night(lab)
        checks |= offer_worse_models(lab, list(order)[:4])
        checks["doctor finds nothing"] = doctor(home).healthy
    for words, met in checks.items():
        print(f"{'met ' if met else 'MISS'}  {words}")
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
