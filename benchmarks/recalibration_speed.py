"""`recalibrate` on rough pulses, by the wall clock, against release 0.1.0. It needs an idle machine.

Both run from the command line, on one store of complex64 records and on all cores, each from its own models
of cooldown 1. A resonator's cost is the whole command's wall time × cores ÷ resonators. The job of one
resonator is the first of its cooldown, so it measures the array's geometry too.

Targets, as gains: a warm resonator 3 (PtSi) and 2 (InHf), a job of one resonator 4, the first prior 2.
And 1,500 over the paper's recipe, which is charged only for the forward and backward passes of its chunked
scan in PyTorch, timed on some batches and scaled up.
"""

import argparse
import json
import shutil
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.cluster.runner import available_cores
from venom_fleet.model.recipe import PAPER, PAPER_LONG
from venom_fleet.model.simulation import SimulatedArray

from .checkouts import Checkout, Timed, add_release_option, both
from .pytorch_forms import BATCH, PAPER_WINDOWS, seconds_each, training_steps
from .rough_pulses import ROUGH, write_runs

WARM, ONE, PRIOR = "warm resonator, core-s", "job of one resonator, s", "first prior, s"
TARGETS = {"ptsi": {WARM: 3, ONE: 4, PRIOR: 2}, "inhf": {WARM: 2}}
PAPER_PULSES, PAPER_TARGET = {"ptsi": PAPER.training.pulses, "inhf": PAPER_LONG.training.pulses}, 1500
REPEATS = 3  # of the job of one resonator
COMPILE = "from venom_fleet.fleet.recalibration.worker import compile_kernels; compile_kernels()"


@dataclass(frozen=True)
class Array:
    folder: Path
    resonators: int

    def ingest(self, preset: str, released: Checkout) -> None:
        """By the release, whose homes both can open."""
        for cooldown in (1, 2):
            manifest = write_runs(
                self.folder / "runs", SimulatedArray(ROUGH[preset]), self.resonators, cooldown
            )
            self._run(released, "ingested", "ingest", manifest, "--cooldown", cooldown)
            shutil.rmtree(manifest.parent)

    def first_cooldown(self, code: Checkout) -> dict[str, float]:
        wall_s, result = self._recalibrate(code, "ingested", "first", 1)
        return {
            PRIOR: result["costs"]["stages"]["prior"]["wall_s"],
            "first cooldown, core-s": self._each(wall_s),
        }

    def one_resonator(self, code: Checkout) -> dict[str, float]:
        jobs = [
            self._recalibrate(code, f"{code.name}-first", "one", 2, "--resonator", 10000 + n)
            for n in range(REPEATS)
        ]
        return {ONE: statistics.median(wall_s for wall_s, _ in jobs)}

    def new_cooldown(self, code: Checkout) -> dict[str, float]:
        wall_s, result = self._recalibrate(code, f"{code.name}-first", "warm", 2)
        if result["summary"]["calibrated"] != self.resonators:
            print(f"{code.name} calibrated only {result['summary']['calibrated']}.")
        training = result["costs"]["stages"]["calibrate"]
        return {
            WARM: self._each(wall_s),
            "  CPU time in a worker": training["worker_s"] / self.resonators,
            "  start and stop": self._each(wall_s - training["wall_s"]),
            "median R, held out": result["summary"]["median_r"],
        }

    def _recalibrate(
        self, code: Checkout, source: str, purpose: str, cooldown: int, *more: object
    ) -> tuple[float, dict]:
        home = f"{code.name}-{purpose}"
        shutil.rmtree(self.folder / home, ignore_errors=True)
        shutil.copytree(self.folder / source, self.folder / home)
        done = self._run(code, home, "recalibrate", "--cooldown", cooldown, "--json", *more)
        return done.wall_s, json.loads(done.output)

    def _run(self, code: Checkout, home: str, *arguments: object) -> Timed:
        return code.command(self.folder / home, *arguments, VENOM_FLEET_PULSE_DIR=self.folder / "pulses")

    def _each(self, wall_s: float) -> float:
        return wall_s * available_cores() / self.resonators


def compare(preset: str, before: dict[str, float], now: dict[str, float]) -> bool:
    gains, targets = {name: before[name] / now[name] for name in now}, TARGETS[preset]
    rows = [(name, before[name], now[name], gains[name], targets.get(name)) for name in now]
    print_table((preset, "released", "now", "ratio", "target"), rows)
    [batch_s] = seconds_each({"": training_steps(PAPER_WINDOWS[preset])["chunked scan"]}, rounds=3).values()
    over_paper = batch_s * PAPER_PULSES[preset] / BATCH / now[WARM]
    print(f"A warm resonator gains {over_paper:,.0f}× over the paper's recipe (target {PAPER_TARGET:,}).")
    return over_paper >= PAPER_TARGET and all(gains[name] >= target for name, target in targets.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ptsi", type=int, default=256, help="PtSi-like resonators, of 60 MB each")
    parser.add_argument("--inhf", type=int, default=24, help="InHf-like resonators, of 180 MB each")
    add_release_option(parser)
    options, met = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        codes = both(options.released, Path(name))
        for code in codes:
            code.python("-c", COMPILE)
        for preset in filter(vars(options).get, TARGETS):
            array, figures = Array(Path(name) / preset, vars(options)[preset]), ({}, {})
            array.ingest(preset, codes[0])
            for step in (array.first_cooldown, array.one_resonator, array.new_cooldown):
                for code, found in zip(codes, figures, strict=True):
                    found |= step(code)
            met.append(compare(preset, *figures))
            shutil.rmtree(array.folder)
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
