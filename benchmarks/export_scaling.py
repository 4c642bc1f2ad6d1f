"""Whether export time is linear in the number of channels, up to a full board, in both layouts.

One simulated resonator is calibrated, and entered in the catalog again and again with slightly different
weights. The time is the CPU time of the whole `export`: reading the catalog, packing, writing, verifying and
recording. The per-channel layout is given a made-up device, since no RFSoC holds 2,048 such channels.

Target: one more channel costs at most 1.5 times as much in the board's second half as in its first. A cost
that grew with the square of the channels would give 2.8.
"""

import argparse
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import venom_fleet
from sqlalchemy import inspect, select
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.fleet.catalog.base import Base
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment, StoredModel
from venom_fleet.fleet.catalog.detectors import Resonator, Tone
from venom_fleet.fleet.catalog.models import load_calibrations
from venom_fleet.fleet.home import Home
from venom_fleet.model.calibration.calibrate import Calibrated
from venom_fleet.model.network.weights import VENOM

TARGET = 1.5
LAYOUTS: dict[str, dict[str, Any]] = {"per-channel": {"bram36": 4000}, "shared": {}}
# The channels differ in this tensor, which leaves them one backbone.
TENSOR = next(tensor.name for tensor in VENOM.tensors if tensor.adapter and not tensor.int8)

Row = TypeVar("Row", bound=Base)


def calibrated_home(folder: Path) -> Home:
    home = Home.open(folder / "home")
    venom_fleet.ingest(home, venom_fleet.simulate(folder / "runs", resonators=1, pulses=100), 1)
    training = {"pulses": 40_000, "warm_start": False}
    venom_fleet.recalibrate(home, 1, recipe=venom_fleet.Recipe.from_settings({"training": training}))
    return home


def copy_of(row: Row, **changes: object) -> Row:
    columns = {column.key: getattr(row, column.key) for column in inspect(type(row)).column_attrs}
    return type(row)(**columns | changes)


def nudged(calibrated: Calibrated, channel: int) -> Calibrated:
    weights = calibrated.estimator.weights
    tensors = weights.tensors | {TENSOR: weights.tensors[TENSOR] + np.float32(1e-5 * channel)}
    return replace(
        calibrated, estimator=replace(calibrated.estimator, weights=replace(weights, tensors=tensors))
    )


def fill(home: Home, channels: int) -> None:
    """Add copies of the first resonator until there are `channels`."""
    with home.session() as session:
        deployments = session.scalars(select(Deployment).order_by(Deployment.resonator_id)).all()
        deployment = deployments[0]
        resonator = session.get_one(Resonator, deployment.resonator_id)
        calibration = session.get_one(Calibration, deployment.calibration_id)
        tone = session.get_one(Tone, (deployment.cooldown_id, resonator.id))
        [(_, calibrated)] = load_calibrations(session, [calibration.id])
        for channel in range(len(deployments), channels):
            session.add(twin := copy_of(resonator, id=None, name=f"copy{channel}"))
            session.flush()
            session.add(model := copy_of(calibration, id=None, resonator_id=twin.id))
            session.flush()
            session.add(StoredModel(calibration_id=model.id, content=encode(nudged(calibrated, channel))))
            session.add(copy_of(tone, resonator_id=twin.id, channel=channel - 1))
            session.add(copy_of(deployment, resonator_id=twin.id, calibration_id=model.id))


def measure(sizes: list[int], repeats: int) -> dict[str, dict[int, float]]:
    results: dict[str, dict[int, float]] = {layout: {} for layout in LAYOUTS}
    with tempfile.TemporaryDirectory() as scratch:
        home = calibrated_home(Path(scratch))
        for channels in sizes:
            fill(home, channels)
            for layout, options in LAYOUTS.items():
                plan = venom_fleet.export(home, 1, None, layout=layout, dry_run=True, **options)
                [board], times = plan.boards, []
                for repeat in range(repeats):
                    out, start = Path(scratch) / f"{layout}-{channels}-{repeat}", time.process_time()
                    venom_fleet.export(home, 1, out, layout=layout, **options)
                    times.append(time.process_time() - start)
                    shutil.rmtree(out)
                results[layout][channels] = min(times)
                bram36 = board.budget.weights.bram36 + board.budget.constants.bram36
                print(f"{layout:12} {board.enabled:8,} {min(times):8.2f} {bram36:8,}", flush=True)
        home.close()
    return results


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts (default: 3)")
    parser.add_argument("--channels", type=int, default=2048, help="of the largest board; a multiple of 16")
    options = parser.parse_args()
    least, *_, half, most = sizes = [options.channels // share for share in (16, 8, 4, 2, 1)]

    print(f"{'layout':12} {'channels':>8} {'seconds':>8} {'BRAM36':>8}")
    results, met = measure(sizes, options.repeats), True
    for layout, seconds in results.items():
        first, second = ((seconds[b] - seconds[a]) / (b - a) for a, b in ((least, half), (half, most)))
        met &= second <= TARGET * first
        print(
            f"{layout}: {1e3 * first:.2f} ms a channel up to {half:,}, and {1e3 * second:.2f} ms beyond: "
            f"ratio {second / first:.2f} (target: at most {TARGET})"
        )
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
