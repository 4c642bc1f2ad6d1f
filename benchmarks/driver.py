"""What a resonator costs the driver when results come as fast as it can take them.

A few rough PtSi-like resonators are recalibrated for real, which times a worker. They are then copied to
fill an array, whose tasks go through Ray, as many in flight as 200 workers would have. Each hands back one
real result at once, so the driver is what limits the job. MLflow mirrors as usual, and is counted apart.

Targets: at most 1/200 of a worker's time, and mirroring takes at most 5% of the job's time from it.
"""

import argparse
import pickle
import statistics
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import venom_fleet
from venom_fleet.fleet.cluster.runner import Cluster
from venom_fleet.fleet.recalibration import job, worker
from venom_fleet.fleet.registry.publishing import Publisher
from venom_fleet.model.simulation import SimulatedArray

from .report_scaling import ORIGINALS, fill
from .rough_pulses import ROUGH, write_runs

WORKERS, MOST_MIRRORING = 200, 0.05


def real_attempts(home: venom_fleet.Home) -> list[worker.Attempt]:
    """Of a warm job in this process."""
    attempts = []

    def kept(task: worker.ResonatorTask) -> object:
        attempts.append(worker.train_resonator(task))
        return attempts[-1]

    with patch.object(job, "train_resonator", kept):
        venom_fleet.recalibrate(home, 1, force=True, replace=True)
    return attempts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=4088)
    resonators = parser.parse_args().resonators
    with tempfile.TemporaryDirectory() as name, venom_fleet.Home.open(Path(name) / "home") as home:
        venom_fleet.ingest(
            home, write_runs(Path(name) / "runs", SimulatedArray(ROUGH["ptsi"]), ORIGINALS, 1), 1
        )
        venom_fleet.recalibrate(home, 1)
        attempts = real_attempts(home)
        fill(home, resonators)
        (result := Path(name) / "result").write_bytes(pickle.dumps(attempts[0]))
        with (
            patch.object(job, "train_resonator", lambda _: pickle.loads(result.read_bytes())),
            patch.object(Cluster, "_room", lambda *_, **__: 2 * WORKERS),
            patch.object(Publisher, "finish"),  # The rest is sent after training, and `mirroring` times that.
        ):
            costs = venom_fleet.recalibrate(home, 1, force=True, replace=True).costs
    stage, worker_s = costs.stages["calibrate"], statistics.mean(each.worker_s for each in attempts)
    driver_s, mirroring = (stage.driver_s - costs.registry_s) / resonators, costs.registry_s / stage.wall_s
    print(f"A worker takes {1e3 * worker_s:.0f} ms, and the driver {1e3 * driver_s:.2f} ms.")
    print(f"That is 1/{worker_s / driver_s:.0f} (target 1/{WORKERS}).")
    print(f"Mirroring took {mirroring:.1%} of those {stage.wall_s:.0f} s (at most {MOST_MIRRORING:.0%}).")
    return int(worker_s / driver_s < WORKERS or mirroring > MOST_MIRRORING)


if __name__ == "__main__":
    sys.exit(main())
