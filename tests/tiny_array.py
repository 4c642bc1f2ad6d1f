"""The small simulated array that the tests of whole jobs share, and ways to look at its home."""

import csv
import shutil
import sys
from dataclasses import replace

import venom_fleet
from click.testing import CliRunner
from sqlalchemy import select
from venom_fleet.cli.main import main
from venom_fleet.fleet.catalog.detectors import Resonator
from venom_fleet.fleet.catalog.runs import Run

LIVE = ["10000", "10001", "10003", "10004"]
DEAD = "10002"

RECIPE = "[training]\npulses = 12000\nwarm_pulses = 4000\nescalate = false\n"
SETTINGS = "patience_s = 20\n"


def simulate(folder, **options):
    """Options such as `cooldown`, `night` and `gains` give other runs of the same array."""
    usual = {"resonators": 5, "pulses": 60, "samples": 400, "dead_fraction": 0.2}
    return venom_fleet.simulate(folder, **usual | options)


def some_runs(folder, only, lines=slice(None), **options):
    """Like `simulate`, with a manifest of these resonators and lines alone."""
    manifest = simulate(folder, **options)
    with manifest.open(newline="") as file:
        heading, *rows = csv.reader(file)
    kept = [row for name in only for row in [row for row in rows if row[0] == name][lines]]
    with manifest.open("w", newline="") as file:
        csv.writer(file).writerows([heading, *kept])
    return manifest


def copy_home(source, target):
    shutil.copytree(source, target)
    return venom_fleet.Home.open(target)


def with_settings(home, **changes):
    return replace(home, settings=home.settings.model_copy(update=changes))


def cli(home, *arguments):
    """Run a command in this process."""
    return CliRunner().invoke(main, ["--home", str(home.path), *map(str, arguments)], catch_exceptions=False)


def command_line(home, *arguments):
    """The same, for a subprocess."""
    return [sys.executable, "-m", "venom_fleet.cli", "--home", str(home.path), *map(str, arguments)]


def statuses(home, cooldown=None):
    return {row.id: row for row in venom_fleet.status(home, cooldown).resonators}


def deliveries_in_use(home, name):
    """Counted from 0, in the order of their ingest."""
    with home.session() as session:
        runs = session.scalars(select(Run).join(Resonator).where(Resonator.name == name)).all()
    times = sorted({run.ingested_at for run in runs})
    return sorted({times.index(run.ingested_at) for run in runs if not run.superseded})


def deployed_bytes(home, cooldown=None):
    from venom_fleet.fleet.catalog.artifact import encode
    from venom_fleet.fleet.catalog.models import load_estimators

    names = {row.calibration_id: name for name, row in statuses(home, cooldown).items() if row.calibration_id}
    with home.session() as session:
        return {names[key]: encode(estimator) for key, estimator in load_estimators(session, names)}
