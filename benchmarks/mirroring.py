"""What mirroring one calibration to the embedded MLflow costs, in bulk and through MLflow's client.

A few simulated resonators are calibrated for real, which times a worker. Their rows are then copied to make a
larger array, which each writer sends to a new registry. All times are CPU times of this run.
"""

import argparse
import shutil
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from sqlalchemy import String, cast, func, select, update
from venom_fleet import Home
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment, Prior
from venom_fleet.fleet.catalog.jobs import Outcome
from venom_fleet.fleet.registry import bulk
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.publishing import publish

from benchmarks.report_scaling import calibrate_originals, fill

FULL_ARRAY = 20_440
LEAST_GAIN = 4  # below this, MLflow's private tables are not worth writing


def unsent_array(originals: Path, folder: Path, resonators: int) -> None:
    with Home.open(shutil.copytree(originals, folder)) as home:
        fill(home, resonators)
        with home.session() as session:
            for table in (Calibration, Prior):
                uid = table.__tablename__ + cast(table.id, String)
                session.execute(update(table).values(version=None, registration_begun=False, uid=uid))
            session.execute(update(Deployment).values(unpublished=1))
        with open_registry(home):  # MLflow's import and its new tables are paid once, and not counted.
            pass


def seconds_per_version(unsent: Path, folder: Path, layouts: set[str]) -> float:
    with Home.open(shutil.copytree(unsent, folder)) as home, patch.object(bulk, "KNOWN_LAYOUTS", layouts):
        began = time.process_time()
        publish(home)
        spent_s = time.process_time() - began
        with home.session() as session:
            return spent_s / session.execute(select(func.count(Calibration.version))).scalar_one()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=256)
    resonators = parser.parse_args().resonators
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        originals = calibrate_originals(folder)
        with Home.open(originals) as home, home.session() as session:
            worker_s = session.execute(
                select(func.min(Outcome.worker_s)).where(Outcome.calibration_id.is_not(None))
            ).scalar_one()
        unsent_array(originals, folder / "unsent", resonators)
        costs = {
            name: seconds_per_version(folder / "unsent", folder / name, layouts)
            for name, layouts in (("bulk", bulk.KNOWN_LAYOUTS), ("client", set()))
        }
    print_table(
        ("writer", "ms a version", f"minutes for {FULL_ARRAY:,}", "workers kept up with"),
        [(name, 1e3 * cost, FULL_ARRAY * cost / 60, worker_s / cost) for name, cost in costs.items()],
    )
    gain = costs["client"] / costs["bulk"]
    print(
        f"The quickest worker took {worker_s:.2f} s. Bulk is {gain:.1f} times faster (target {LEAST_GAIN})."
    )
    return int(gain < LEAST_GAIN)


if __name__ == "__main__":
    sys.exit(main())
