"""A full board from `simulate` to `export`, on a shared backbone, since no RFSoC holds it otherwise.

Its first 200 resonators are also run as an array of their own: on a shared backbone, and with full models,
against which their channels of the board's image are judged on fresh photons.
Each stage runs in a fresh process, so that its peak memory is its own. Run it on an otherwise idle machine.

Targets: a resonator costs at most 1.25 times what it does in the small array; the driver stays under 2 GB and
a worker under 1 GB; the image fits 400 BRAM36, with R at 0.99 of the full models' in the median and 0.97 at
the 5th percentile.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import venom_fleet
from venom_fleet.firmware_export.image import Image
from venom_fleet.fleet.cluster.task import ONE_THREAD, peak_memory_mb
from venom_fleet.model.measuring.estimator import Estimator
from venom_fleet.model.simulation import PRESETS, SimulatedArray

from .fresh_photons import FreshPhotons

PRESET, SAMPLES = "ptsi", 640
_PAIRS = 200


def _in_process(operation: Callable[..., Any], home: Path | None) -> tuple[Any, float, float]:
    if home is None:
        return operation(), time.process_time(), peak_memory_mb()
    with venom_fleet.Home.open(home) as opened:
        return operation(opened), time.process_time(), peak_memory_mb()


def _processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def stage(name: str, home: Path | None, operation: Callable[..., Any], **arguments: Any) -> Any:
    began = time.monotonic()
    with _processes(1) as pool:
        result, core_s, peak_mb = pool.submit(_in_process, partial(operation, **arguments), home).result()
    workers = ""
    if operation is venom_fleet.recalibrate:
        core_s, workers = result.costs.core_s, f"{result.costs.worker_peak_mb:11.0f}"
    print(f"{name:32}{time.monotonic() - began:8.0f}{core_s:8.0f}{peak_mb:11.0f}{workers}", flush=True)
    return result


def ingested(folder: Path, resonators: int, pulses: int) -> Path:
    print(f"\n{f'{resonators:,} resonators':32}  wall s  core s  driver MB  worker MB")
    runs, home = folder / "runs", folder / f"home-{resonators}"
    simulate = partial(venom_fleet.simulate, runs, PRESET, resonators, pulses)
    manifest = stage("simulate", None, simulate, samples=SAMPLES)
    stage("ingest", home, venom_fleet.ingest, source=manifest, cooldown=1)
    print_disk_use(runs)
    shutil.rmtree(runs)
    return home


def recalibrated(name: str, home: Path, **options: bool) -> Any:
    (home / "settings.toml").write_text("workers = 2\n")
    return stage(name, home, venom_fleet.recalibrate, **options)


def print_disk_use(*paths: Path) -> None:
    for path in paths:
        sizes = [file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file()]
        if sum(sizes) > 1e5:
            print(f"  {path.name:22}{len(sizes):8,} files{sum(sizes) / 1e6:10,.1f} MB")


@cache
def estimators(folder: Path) -> dict[str | None, Estimator]:
    """As the board would load them."""
    image = Image.open(folder)
    [board] = image.manifest.boards
    words = image.load(board)
    return {c.resonator: words.model(c.channel).estimator for c in board.channels if c.entry.enabled}


def shared_over_own(own: Path, shared: Path, index: int) -> float:
    """The ratio of R that two exports give one resonator, on the same fresh photons."""
    array = SimulatedArray(PRESETS[PRESET])
    photons = FreshPhotons(array.resonator(index), array.preset.lines_ev, _PAIRS, SAMPLES)
    r = [photons.measure(estimators(image)[array.name(index)].energies).r.mean() for image in (shared, own)]
    return r[0] / r[1]


def run(folder: Path, resonators: int, small: int, pulses: int) -> bool:
    home, own, shared = ingested(folder, small, pulses), folder / "own-image", folder / "image"
    copy = shutil.copytree(home, folder / "copy")
    recalibrated("recalibrate, full models", home)
    stage("export", home, venom_fleet.export, cooldown=1, out=own)
    few = recalibrated("recalibrate, shared", copy, shared_backbone=True).costs

    home = ingested(folder, resonators, pulses)
    board = recalibrated("recalibrate, shared", home, shared_backbone=True)
    [image] = stage("export", home, venom_fleet.export, cooldown=1, out=shared).boards
    print_disk_use(*sorted(home.iterdir()), shared)
    names, array = estimators(own).keys() & estimators(shared).keys(), SimulatedArray(PRESETS[PRESET])
    in_both = [index for index in range(small) if array.name(index) in names]
    with _processes(2) as pool:
        ratios = list(pool.map(partial(shared_over_own, own, shared), in_both))

    def each(costs: Any, count: int) -> float:
        """Without start-up and the prior, which would flatter the larger array."""
        return (costs.stages["calibrate"].worker_s + costs.stages["calibrate"].driver_s) / count

    calibrate = board.costs.stages["calibrate"]
    print(f"\n{board.costs.core_s / resonators:.2f} core-seconds a resonator, all in")
    print(f"the driver keeps up with {calibrate.worker_s / calibrate.driver_s:.0f} workers")
    print(f"{image.full_weights} channels have full weights; R is compared on {len(ratios)}")
    print(f"outcomes that need attention: {[(a.reason, len(a.resonators)) for a in board.summary.attention]}")
    bram36 = image.budget.weights.bram36 + image.budget.constants.bram36
    checks = [
        ("calibrated", board.summary.calibrated, "≥", resonators),
        ("cost a resonator, large / small", each(board.costs, resonators) / each(few, small), "≤", 1.25),
        ("driver MB", board.costs.driver_peak_mb, "≤", 2000),
        ("worker MB", board.costs.worker_peak_mb, "≤", 1000),
        ("BRAM36 of weights and constants", bram36, "≤", 400),
        ("channels in URAM", image.in_uram, "≤", 0),
        ("R shared / own, median", np.median(ratios), "≥", 0.99),
        ("R shared / own, 5th percentile", np.percentile(ratios, 5), "≥", 0.97),
    ]
    met = [value >= target if sign == "≥" else value <= target for _, value, sign, target in checks]
    for (name, value, sign, target), ok in zip(checks, met, strict=True):
        print(f"{name:34}{value:10.4g}   target {sign} {target}{'' if ok else '   MISSED'}")
    return all(met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=2048)
    parser.add_argument("--small", type=int, default=200, help="resonators of the array to compare with")
    parser.add_argument("--pulses", type=int, default=300, help="of each line")
    options = parser.parse_args()
    os.environ |= ONE_THREAD
    with tempfile.TemporaryDirectory() as folder:
        met = run(Path(folder), options.resonators, options.small, options.pulses)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
