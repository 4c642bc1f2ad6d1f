"""What dividing one capture among workers costs, in the CPU time of its tasks.

Every channel holds one simulated stream, shifted in time. The speed-up is the whole file's CPU time over that
of the slowest task, and so leaves out the start of Ray and the writing of the output.

Target: two workers are at least 1.7 times as fast as one, with the same rows.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import venom_fleet
from venom_fleet.fleet.observing.measuring import FileTask, measure_file
from venom_fleet.fleet.observing.models import from_catalog
from venom_fleet.fleet.observing.plan import divide, plan_files
from venom_fleet.fleet.readers.manifest import read_manifest
from venom_fleet.model.simulation import PTSI, SimulatedArray

from .observing import RATE_HZ, calibrated_home

LEAST_SPEED_UP = 1.7


def write_capture(folder: Path, names: list[str], duration_s: float) -> Path:
    stream = SimulatedArray(PTSI).resonator(0).light(duration_s, RATE_HZ, PTSI.lines_ev).samples
    np.save(
        folder / "capture.npy", np.stack([np.roll(stream, 997 * n, axis=0) for n in range(len(names))], 1)
    )
    rows = "".join(f"{name},capture.npy,{channel}\n" for channel, name in enumerate(names))
    (folder / "sky.csv").write_text("resonator,file,channel\n" + rows)
    return folder / "sky.csv"


def measure(folder: Path, channels: int, duration_s: float, workers: list[int]) -> bool:
    with calibrated_home(folder, channels, count_rate=True) as home:
        names, limits = [row.id for row in venom_fleet.status(home).resonators], home.settings.limits
        models = from_catalog(home, names, 1, None)
        files = plan_files(read_manifest(write_capture(folder, names, duration_s)), models, None, limits)

        def run(count: int) -> tuple[list[float], list[int]]:
            """Each task's CPU time, and the checksum of each channel's rows."""
            cpu_s, checksums = [], []
            for file in divide(files, count):
                loaded = models.load_chosen([choice for choice in file.choices if choice])
                requests = [entry.request for entry in file.entries]
                task = FileTask(file.path, requests, [*loaded], folder / file.key, limits, file.checksummed)
                began_s = time.process_time()
                checksums += [channel.crc32 for channel in measure_file(task).channels]
                cpu_s.append(time.process_time() - began_s)
            return cpu_s, checksums

        run(1)  # which compiles, and fills the disk's cache
        ([whole_s], usual), met = run(1), True
        for count in workers:
            cpu_s, checksums = run(count)
            speed_up, same = whole_s / max(cpu_s), checksums == usual and all(usual)
            print(f"{count} workers: {speed_up:.2f} times one's {whole_s:.1f} s; the same rows: {same}")
            met &= same and (count != 2 or speed_up >= LEAST_SPEED_UP)
    return met


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--channels", type=int, default=256)
    parser.add_argument("--seconds", type=float, default=0.26)
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 8])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = measure(Path(folder), arguments.channels, arguments.seconds, arguments.workers)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
