"""How much faster two workers calibrate than one, on an otherwise idle machine.

The same warm job runs on copies of one home, with the counts in turn, since a shared machine's speed wanders.
The time is the wall time from the first resonator to the last, with the driver and Ray on the same cores.

Target: at least 1.7 times as fast.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import venom_fleet

TARGET = 1.7
ORDER = (2, 1, 1, 2)


def calibrating_wall_s(home: Path, copy: Path, workers: int) -> float:
    shutil.copytree(home, copy, ignore=shutil.ignore_patterns("pulses"))
    (copy / "settings.toml").write_text(f"workers = {workers}\npulse_dir = '{home / 'pulses'}'\n")
    with venom_fleet.Home.open(copy) as opened:
        stage = venom_fleet.recalibrate(opened, 2).costs.stages["calibrate"]
    print(f"{workers:7}{stage.wall_s:8.1f}{stage.worker_s:10.1f}{stage.driver_s:10.1f}", flush=True)
    return stage.wall_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=96)
    resonators, wall_s = parser.parse_args().resonators, dict.fromkeys(ORDER, 0.0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with venom_fleet.Home.open(folder / "home") as home:
            for cooldown in (1, 2):
                runs = venom_fleet.simulate(
                    folder / "runs", "ptsi", resonators, cooldown=cooldown, samples=640
                )
                venom_fleet.ingest(home, runs, cooldown)
            venom_fleet.recalibrate(home, 1)
        print("workers  wall s  worker s  driver s")
        for turn, workers in enumerate(ORDER):
            wall_s[workers] += calibrating_wall_s(home.path, folder / str(turn), workers)
    print(f"two workers are {wall_s[1] / wall_s[2]:.2f} times as fast as one (target {TARGET})")
    sys.exit(0 if wall_s[1] / wall_s[2] >= TARGET else 1)


if __name__ == "__main__":
    main()
