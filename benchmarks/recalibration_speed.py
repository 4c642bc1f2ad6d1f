"""A warm recalibration of a new cooldown, all in, against the paper's recipe in PyTorch.

A simulated array is calibrated in cooldown 1, and the job of cooldown 2 is timed: the CPU time of the driver,
the workers and Ray's own processes, start-up included. The paper's recipe is charged only for the forward and
backward passes of its chunked scan, timed on some batches before and after the job and scaled up.

Target: at least 1,500 times less CPU time for each resonator.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import venom_fleet
from venom_fleet.model.recipe import PAPER, PAPER_LONG

from .pytorch_forms import BATCH, PAPER_WINDOWS, seconds_each, training_steps

TARGET = 1500
PULSES_A_LINE = 300
PAPER_PULSES = {"ptsi": PAPER.training.pulses, "inhf": PAPER_LONG.training.pulses}


def paper_seconds(preset: str) -> np.ndarray:
    """For one resonator: with the chunked scan, and with the fused kernel."""
    steps = training_steps(PAPER_WINDOWS[preset])
    seconds = seconds_each({name: steps[name] for name in ("chunked scan", "fused kernel")}, rounds=3)
    return np.array(list(seconds.values())) * PAPER_PULSES[preset] / BATCH


def measure(preset: str, resonators: int, folder: Path) -> bool:
    with venom_fleet.Home.open(folder / "home") as home:
        for cooldown in (1, 2):
            manifest = venom_fleet.simulate(
                folder / "runs", preset, resonators, PULSES_A_LINE, cooldown=cooldown
            )
            venom_fleet.ingest(home, manifest, cooldown)
            shutil.rmtree(manifest.parent)
        first = venom_fleet.recalibrate(home, 1)
        before = paper_seconds(preset)
        warm = venom_fleet.recalibrate(home, 2)
    scan_s, fused_s = (before + paper_seconds(preset)) / 2
    costs, summary = warm.costs, warm.summary
    ours_s = costs.core_s / resonators
    driver_s = sum(stage.driver_s for stage in costs.stages.values()) / resonators
    calibrate = costs.stages["calibrate"]

    print(f"\n{preset}: {summary.calibrated} of {resonators} calibrated; core-seconds for each resonator")
    print(f"paper recipe, chunked scan    {scan_s:10,.0f}")
    print(f"paper recipe, fused kernel    {fused_s:10,.0f}")
    print(f"first cooldown, with its prior{first.costs.core_s / resonators:10.2f}")
    print(f"new cooldown, all in          {ours_s:10.2f}")
    print(f"  calibrating, in the workers {calibrate.worker_s / resonators:10.2f}")
    print(f"  driver, MLflow included     {driver_s:10.3f}")
    print(f"  Ray and its start-up        {ours_s - driver_s - calibrate.worker_s / resonators:10.3f}")
    print(
        f"gain {scan_s / ours_s:,.0f}× (target {TARGET:,}): "
        f"kernel {scan_s / fused_s:.0f}×, recipe {fused_s / ours_s:.0f}×"
    )
    print(f"the driver keeps up with {calibrate.worker_s / calibrate.driver_s:.0f} workers")
    print(f"median R on held-out pulses {summary.median_r:.2f}; optimal filter {summary.median_filter_r:.2f}")
    return summary.calibrated == resonators and scan_s / ours_s >= TARGET


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ptsi", type=int, default=96, help="resonators of the PtSi preset")
    parser.add_argument("--inhf", type=int, default=12, help="resonators of the InHf preset")
    met = []
    for preset, resonators in vars(parser.parse_args()).items():
        if resonators:
            with tempfile.TemporaryDirectory() as folder:
                met.append(measure(preset, resonators, Path(folder)))
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
