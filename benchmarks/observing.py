"""What `observe` costs, from an array's streams to Parquet, beside the bare kernel that it runs.

One simulated resonator is calibrated, and entered in the catalog again and again with slightly different
weights. Each copy has a file of its own, which is a link to one stream at 2,500 photons a second, so the disk
is not measured. Every run is a new process on one core, and all its CPU time counts, imports included.

Targets: at least 40% of the kernel's photons a core-second. Ten times the data takes at most 11 times as long
and 1.2 times the memory. The rows are the same from two workers and from other blocks, and their energies are
those of `predict`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import venom_fleet
from venom_fleet.fleet.catalog.models import load_estimators
from venom_fleet.fleet.cluster.task import ONE_THREAD
from venom_fleet.fleet.home import Home
from venom_fleet.model.network.backend import backend_for
from venom_fleet.model.simulation import PTSI, SimulatedArray

from .export_scaling import fill

RATE_HZ = 2500
LEAST_SHARE, MOST_TIME, MOST_MEMORY = 0.4, 11, 1.2
_KERNEL_BATCH, _KERNEL_S = 1024, 1.0

# ru_maxrss would include the memory of the parent.
_RUN = """
import json, re, sys, time, venom_fleet
from venom_fleet.fleet.observing import job
from venom_fleet.fleet.readers import limits
home, manifest, out, other_way = sys.argv[1:]
if other_way == "blocks":
    limits.BLOCK_BYTES = 123_456
if other_way == "workers":
    job.SMALL_JOB_BYTES = 0
home, before_s = venom_fleet.Home.open(home), time.process_time()
result = venom_fleet.observe(home, manifest, 1, out)
assert result.complete, result.problems
peak_mb = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
print(json.dumps([time.process_time(), before_s, peak_mb, result.photons, result.kept]))
"""


def calibrated_home(folder: Path, resonators: int, count_rate: bool) -> Home:
    home = Home.open(folder / "home")
    venom_fleet.ingest(home, venom_fleet.simulate(folder / "runs", resonators=1), 1)
    venom_fleet.recalibrate(home, 1, count_rate_hz=RATE_HZ if count_rate else None)
    fill(home, resonators)
    return home


def write_sky(folder: Path, names: list[str], duration_s: float) -> Path:
    folder.mkdir()
    light = SimulatedArray(PTSI).resonator(0).light(duration_s, RATE_HZ, PTSI.lines_ev)
    np.savez(folder / "stream.npz", stream=light.samples, sample_rate_hz=PTSI.sample_rate_hz)
    for name in names:
        (folder / f"{name}.npz").hardlink_to(folder / "stream.npz")
    (folder / "manifest.csv").write_text("resonator,file\n" + "".join(f"{n},{n}.npz\n" for n in names))
    return folder / "manifest.csv"


def kernel_photons_per_s(home: Home) -> float:
    """The network's forward pass alone, on windows that are ready and in the cache."""
    with home.session() as session:
        [(_, estimator)] = load_estimators(session, [1])
    geometry = estimator.tails.front_end.geometry if estimator.tails else estimator.front_end.geometry
    weights = estimator.weights.dequantise()
    backend = backend_for(weights.architecture, geometry.window)
    windows = np.random.default_rng(0).random((_KERNEL_BATCH, geometry.window, 2), np.float32)
    backend.outputs(weights.flat, windows)
    began, batches = time.process_time(), 0
    while time.process_time() - began < _KERNEL_S:
        backend.outputs(weights.flat, windows)
        batches += 1
    return batches * _KERNEL_BATCH / (time.process_time() - began)


def run(home: Home, manifest: Path, out: Path, other_way: str = "") -> list[float]:
    """CPU seconds, those of them spent on starting, peak megabytes, photons, and those with flag 0."""
    environment = os.environ | ONE_THREAD | {"VENOM_FLEET_WORKERS": "2" if other_way == "workers" else "1"}
    command = [sys.executable, "-c", _RUN, home.path, manifest, out, other_way]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def same_rows(home: Home, manifest: Path, out: Path) -> dict[str, bool]:
    usual, same = pd.read_parquet(out), {}
    for other_way in ("workers", "blocks"):
        run(home, manifest, out, other_way)
        same[f"with other {other_way}"] = pd.read_parquet(out).equals(usual)
    name = usual.resonator.iloc[-1]
    predicted = venom_fleet.predict(home, manifest.with_name(f"{name}.npz"), name)
    same["as predict"] = np.array_equal(usual.energy_ev[usual.resonator == name], predicted.energy_ev, True)
    return same


def measure(folder: Path, resonators: int, seconds: float, count_rate: bool) -> bool:
    with calibrated_home(folder, resonators, count_rate) as home:
        names, out = [row.id for row in venom_fleet.status(home).resonators], folder / "photons.parquet"
        short, long = (write_sky(folder / f"sky{n}", names, n * seconds) for n in (1, 10))
        venom_fleet.observe(home, write_sky(folder / "compiling", names[:1], 0.05), 1, out)
        short_s, _, short_mb, *_ = run(home, short, out)
        same = same_rows(home, short, out)
        # The machine's speed wanders, so the kernel is timed on either side.
        kernels = [kernel_photons_per_s(home)]
        long_s, start_s, long_mb, photons, kept = run(home, long, out)
        kernel = np.mean([*kernels, kernel_photons_per_s(home)])
    share = photons / long_s / kernel
    print(
        f"\nA model for {'a count rate' if count_rate else 'lone pulses'}: {photons:,} photons, {kept:,} kept"
    )
    print(f"  {photons / long_s:,.0f} photons a core-second, {share:.0%} of the kernel's {kernel:,.0f}")
    print(f"  without {start_s:.1f} s of starting, {photons / (long_s - start_s) / kernel:.0%}")
    print(f"  one core follows {resonators * 10 * seconds / long_s:.0f} channels in real time")
    print(f"  ten times the data: {short_s:.1f} to {long_s:.1f} s ({long_s / short_s:.1f} times), ", end="")
    print(f"{short_mb:.0f} to {long_mb:.0f} MB ({long_mb / short_mb:.2f} times)")
    print("  the same rows: " + ", ".join(f"{way} {'yes' if equal else 'NO'}" for way, equal in same.items()))
    grows_slowly = long_s <= MOST_TIME * short_s and long_mb <= MOST_MEMORY * short_mb
    return bool(share >= LEAST_SHARE and grows_slowly and all(same.values()))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--resonators", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=0.4, help="of the shorter streams (default: 0.4)")
    parser.add_argument("--model", choices=["count-rate", "lone"], action="append", help="(default: both)")
    arguments, met = parser.parse_args(), []
    for model in arguments.model or ["count-rate", "lone"]:
        with tempfile.TemporaryDirectory() as folder:
            met.append(measure(Path(folder), arguments.resonators, arguments.seconds, model == "count-rate"))
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
