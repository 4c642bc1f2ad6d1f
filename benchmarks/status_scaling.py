"""How `status` and the plan of an up-to-date job grow from 2,044 to 20,440 resonators.

The catalogs are filled directly, with five runs and a deployed model's row for each resonator, since these
commands read neither pulses nor weights. Each must take a fixed number of queries per batch, and no more time
per resonator in the large catalog than in the small one, give or take the machine's noise.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

from sqlalchemy import Engine, event, insert
from venom_fleet import Home, recalibrate
from venom_fleet.cli.main import main as command
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment
from venom_fleet.fleet.catalog.detectors import Feedline, Resonator, Tone, ensure_array, ensure_cooldown
from venom_fleet.fleet.catalog.jobs import JobKind, JobState, Outcome
from venom_fleet.fleet.catalog.runs import Run
from venom_fleet.fleet.jobs import new_job
from venom_fleet.fleet.recalibration.request import Request

LINES = 5
PER_FEEDLINE = 2044
MOST_GROWTH = 1.25  # of the time per resonator


def fill(home: Home, resonators: int) -> None:
    ids, request = range(1, resonators + 1), Request()
    checksums = {n: [f"{n * LINES + line:064x}" for line in range(LINES)] for n in ids}
    with home.session() as session:
        cooldown = ensure_cooldown(session, ensure_array(session, "mec"), 1)
        session.add(new_job(cooldown, JobKind.RECALIBRATE, state=JobState.FINISHED, published=True))
        session.flush()
        run = {"kind": "pulses", "path": "", "first_record": 0, "records": 300, "samples": 400, "signals": 2}
        run |= {"sample_rate_hz": 1e6, "source": "", "source_format": "npz", "listed_as": ""}
        model = {"job_id": 1, "key": "", "validation_fraction": 0.15, "weights_key": "", "start": "cold"}
        model |= {"training": {}, "lines": [], "decision": "deployed", "decision_reason": "", "version": 1}
        model |= {"r": 9.0, "r_error": 0.5, "bias": 0.002, "filter_r": 8.5}
        own = {n: {"cooldown_id": 1, "resonator_id": n} for n in ids}
        tables = {
            Feedline: [{"array_id": 1, "name": str(n + 1)} for n in range(resonators // PER_FEEDLINE + 1)],
            Resonator: [{"array_id": 1, "name": str(n), "feedline_id": n // PER_FEEDLINE + 1} for n in ids],
            Tone: [own[n] | {"frequency_hz": 4e9 + n * 2e5} for n in ids],
            Run: [own[n] | run | {"checksum": c, "traces_checksum": c} for n in ids for c in checksums[n]],
            Calibration: [own[n] | model | {"run_checksums": checksums[n]} for n in ids],
            Outcome: [
                {"job_id": 1, "resonator_id": n, "state": "calibrated", "calibration_id": n}
                | {"key": request.result_key(checksums[n], None), "last_run_id": n * LINES}
                for n in ids
            ],
            Deployment: [own[n] | {"outcome_id": n, "calibration_id": n, "unpublished": 0} for n in ids],
        }
        for table, rows in tables.items():
            session.execute(insert(table), rows)


def status_json(home: Home) -> int:
    with redirect_stdout(text := StringIO()):
        command(["--home", str(home.path), "status", "--json"], standalone_mode=False)
    return len(json.loads(text.getvalue())["resonators"])


def idle_job(home: Home) -> int:
    return recalibrate(home, 1).up_to_date


def measure(operation: Callable[[Home], int], home: Home, resonators: int) -> tuple[float, int]:
    """The least CPU time of three calls, and the queries of one."""
    times, queries = [], []

    def count(*arguments: object) -> None:
        queries.append(1)

    event.listen(Engine, "before_cursor_execute", count)
    for _ in range(3):
        queries.clear()
        began = time.process_time()
        if (seen := operation(home)) != resonators:
            raise SystemExit(f"{operation.__name__} saw {seen} of {resonators} resonators.")
        times.append(time.process_time() - began)
    event.remove(Engine, "before_cursor_execute", count)
    return min(times), len(queries)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=20_440)
    large = parser.parse_args().resonators
    operations = {"status --json": status_json, "recalibrate, nothing new": idle_job}
    results = {}
    for size in (small := large // 10, large):
        with tempfile.TemporaryDirectory() as folder, Home.open(Path(folder)) as home:
            fill(home, size)
            results |= {(name, size): measure(call, home, size) for name, call in operations.items()}
    growth = {
        name: (results[name, large][0] / large) / (results[name, small][0] / small) for name in operations
    }
    print_table(
        ("", f"s at {small:,}", "queries", f"s at {large:,}", "queries", "growth per resonator"),
        [(name, *results[name, small], *results[name, large], growth[name]) for name in operations],
    )
    print(f"Target: growth per resonator of at most {MOST_GROWTH}.")
    return int(max(growth.values()) > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
