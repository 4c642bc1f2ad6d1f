"""How the report's time and size grow from 2,044 to 20,440 resonators, and what its first page loads.

A few simulated resonators are calibrated for real. Their rows are then copied to fill a MEC-shaped array,
with R scattered, a night of drift measurements and a second job. One resonator in eight is dead.
Where Chromium is installed, the page is also opened and clicked.

With `--compare`, release 0.1.0 does the same with its own copy of this benchmark.
Targets: writing 3 times and opening 5 times as fast.
"""

import argparse
import json
import re
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import delete, insert, select
from sqlalchemy.orm import Session
from venom_fleet import Home, ingest, recalibrate, simulate, write_report
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment, StoredModel
from venom_fleet.fleet.catalog.detectors import Cooldown, Feedline, Resonator, Tone
from venom_fleet.fleet.catalog.jobs import Change, JobKind, JobState, Outcome
from venom_fleet.fleet.catalog.nights import Drift, Night
from venom_fleet.fleet.catalog.runs import Run
from venom_fleet.fleet.jobs import new_job

from tests.browser import CHROMIUM, Tab, chromium

from .checkouts import add_release_option, both

ORIGINALS, PER_FEEDLINE, ROWS = 8, 2044, 146
DRIFTING = 0.03
MOST_GROWTH = 1.25  # of the time per resonator, which allows for the machine's noise
MOST_FIRST_MB = 10
WRITING_GAIN, OPENING_GAIN, OPENINGS = 3, 5, 3
RELEASED_REPORT = """
import json, pathlib, sys
sys.path.insert(0, sys.argv[1])
from benchmarks import report_scaling as own
own.CHROMIUM, out = None, pathlib.Path(sys.argv[3])
print(json.dumps(own.measure(own.calibrate_originals(out.parent), int(sys.argv[2]), out)))
"""

Row = dict[str, Any]


def calibrate_originals(folder: Path) -> Path:
    manifest = simulate(
        folder / "runs", resonators=ORIGINALS, pulses=300, samples=400, dead_fraction=1 / ORIGINALS
    )
    with Home.open(folder / "originals") as home:
        ingest(home, manifest, 1, "simulated")
        recalibrate(home, 1)
    shutil.rmtree(folder / "originals" / "mlflow")
    return home.path


def take_originals(session: Session) -> list[dict[Any, list[Row]]]:
    """Remove the resonators from the catalog, and return the rows of each by table."""
    originals = []
    for key in session.scalars(select(Resonator.id)).all():
        owned: dict[Any, Any] = {table: table.resonator_id == key for table in (Run, Calibration, Outcome)}
        owned[StoredModel] = StoredModel.calibration_id.in_(select(Calibration.id).where(owned[Calibration]))
        queries = {table: select(table.__table__).where(condition) for table, condition in owned.items()}
        rows = {t: [dict(row) for row in session.execute(q).mappings()] for t, q in queries.items()}
        originals.append({table: found if table is Run else found[:1] for table, found in rows.items()})
    for table in (Deployment, Change, Outcome, StoredModel, Calibration, Run, Tone, Resonator, Feedline):
        session.execute(delete(table))
    return originals


def fill(home: Home, resonators: int) -> None:
    rng = np.random.default_rng(0)
    with home.session() as session:
        originals = take_originals(session)
        session.add(new_job(session.get_one(Cooldown, 1), JobKind.RECALIBRATE, state=JobState.FINISHED))
        session.flush()
        session.add(Night(cooldown_id=1, job_id=2))
        for first in range(0, resonators, PER_FEEDLINE):
            feedline = first // PER_FEEDLINE + 1
            order = Resonator, Tone, Run, Calibration, StoredModel, Outcome, Change, Deployment, Drift
            tables: dict[Any, list[Row]] = {table: [] for table in order}
            for index in range(first, min(first + PER_FEEDLINE, resonators)):
                copy_resonator(tables, originals[rng.integers(ORIGINALS)], index, rng)
            session.execute(insert(Feedline), [{"id": feedline, "array_id": 1, "name": str(feedline)}])
            for table, rows in tables.items():
                session.execute(insert(table), rows)


def copy_resonator(
    tables: dict[Any, list[Row]], original: dict[Any, list[Row]], index: int, rng: np.random.Generator
) -> None:
    (feedline, place), key = divmod(index, PER_FEEDLINE), index + 1
    own, name = {"resonator_id": key}, str(10_000 * (feedline + 1) + place)
    pixel = {"pixel_x": index // ROWS, "pixel_y": index % ROWS, "beam_flag": 2 * (index % 53 == 0)}
    tables[Resonator].append({"id": key, "array_id": 1, "name": name, "feedline_id": feedline + 1} | pixel)
    tables[Tone].append(own | {"cooldown_id": 1, "frequency_hz": 4e9 + 2e6 * (place + rng.normal(0, 0.3))})
    tables[Run] += [run | own | {"id": 10 * key + n} for n, run in enumerate(original[Run])]
    drifted, model = bool(original[Calibration]) and rng.random() < DRIFTING, None
    for job in (1, 2)[: 1 + drifted]:
        row, before, scale = own | {"id": 2 * key + job, "job_id": job}, model, rng.lognormal(0, 0.08)
        for calibration in original[Calibration]:
            model = row["id"]
            lines = [scaled(line, scale) for line in calibration["lines"]]
            tables[Calibration].append(scaled(calibration, scale) | row | {"version": job, "lines": lines})
            tables[StoredModel].append(original[StoredModel][0] | {"calibration_id": model})
            tables[Change].append(row | {"before_id": before, "after_id": model})
        tables[Outcome].append(
            original[Outcome][0] | row | {"calibration_id": model, "last_run_id": tables[Run][-1]["id"]}
        )
    deployment = {"cooldown_id": 1, "outcome_id": tables[Outcome][-1]["id"], "calibration_id": model}
    tables[Deployment].append(own | deployment | {"unpublished": 0})
    if model:
        drift = {"night_id": 1, "calibration_id": 2 * key + 1, "run_ids": [], "last_run_id": 0, "detail": ""}
        drift |= {"cooldown_id": 1, "verdict": "drifted" if drifted else "steady", "severity": 0, "pulses": 0}
        figures = {"gain_shift": rng.normal(0, 0.03 if drifted else 0.002), "r": tables[Calibration][-1]["r"]}
        tables[Drift].append(own | drift | figures)


def scaled(row: Row, scale: float) -> Row:
    return row | {name: row[name] * scale for name in ("r", "r_error", "filter_r")}


def first_page_files(page: Path) -> set[Path]:
    return {page, *(page.parent / name for name in re.findall(r'="(report-files-[^"]+)"', page.read_text()))}


def browse(page: Path) -> tuple[float, float, float]:
    """Seconds on the clock to open the page, to show a pixel's resonator, and to filter."""
    with chromium() as browser:
        tab, moments = Tab.open(browser), [time.perf_counter()]
        tab.show_report(page)
        moments.append(time.perf_counter())
        if set(tab.requests) != {file.as_uri() for file in first_page_files(page)}:
            raise SystemExit(f"The first page loaded other files than were counted: {tab.requests}")
        tab.click_pixel(1, ROWS // 2)
        moments.append(time.perf_counter())
        tab.page.keyboard.press("Escape")
        tab.page.select_option("#filter-state", "calibrated")
        moments.append(time.perf_counter())
        if tab.errors:
            raise SystemExit(f"The page logged errors: {tab.errors}")
    opening, click, filtering = np.diff(moments).tolist()
    return opening, click, filtering


def measure(originals: Path, resonators: int, out: Path) -> dict[str, float]:
    with Home.open(shutil.copytree(originals, originals.with_name(f"home-{resonators}"))) as home:
        write_report(home, 1, out)  # so that imports are not timed
        fill(home, resonators)
        began = time.process_time()
        page = write_report(home, 1, out)
        figures = {"CPU s": time.process_time() - began}
    figures["MB"] = sum(file.stat().st_size for file in out.rglob("*") if file.is_file()) / 1e6
    figures["first page, MB"] = sum(file.stat().st_size for file in first_page_files(page)) / 1e6
    if CHROMIUM:
        figures |= zip(("open, s", "click, s", "filter, s"), browse(page), strict=True)
    return figures


def beats_release(released: Path | None, folder: Path, resonators: int, page: Path, cpu_s: float) -> bool:
    code, theirs = both(released, folder)[0], folder / "of-release" / "report" / "index.html"
    done = code.python("-c", RELEASED_REPORT, code.parent / "venom_fleet", resonators, theirs.parent)
    rows = [("writing, CPU s", json.loads(done.output.splitlines()[-1])["CPU s"], cpu_s, WRITING_GAIN)]
    if CHROMIUM:
        turns = [[browse(each)[0] for each in (theirs, page)] for _ in range(OPENINGS)]
        rows.append(("opening, s", *map(statistics.median, zip(*turns, strict=True)), OPENING_GAIN))
    print_table(("", "released", "now", "target", "ratio"), [(*row, row[1] / row[2]) for row in rows])
    return all(before / now >= target for _, before, now, target in rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resonators", type=int, default=20_440)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the reports in this folder")
    parser.add_argument("--compare", action="store_true", help="also time the release")
    add_release_option(parser)
    options = parser.parse_args()
    sizes = options.resonators // 10, options.resonators
    with tempfile.TemporaryDirectory() as folder:
        originals, out = calibrate_originals(Path(folder)), (options.keep or Path(folder)).resolve()
        small, large = (measure(originals, size, out / str(size)) for size in sizes)
        page = out / str(sizes[1]) / "index.html"
        slow = options.compare and not beats_release(
            options.released, Path(folder), sizes[1], page, large["CPU s"]
        )
    print_table(("resonators", *small), [(sizes[0], *small.values()), (sizes[1], *large.values())])
    time_growth, size_growth = (large[name] / sizes[1] / (small[name] / sizes[0]) for name in ("CPU s", "MB"))
    print(
        f"Growth per resonator: time {time_growth:.2f} (at most {MOST_GROWTH}), size {size_growth:.2f} (1)."
    )
    print(f"First page: {large['first page, MB']:.1f} MB (under {MOST_FIRST_MB}).")
    return int(
        slow or time_growth > MOST_GROWTH or size_growth > 1 or large["first page, MB"] >= MOST_FIRST_MB
    )


if __name__ == "__main__":
    sys.exit(main())
