"""Kill `recalibrate` at random moments, and compare the outcome with that of an undisturbed run.

Two homes ingest the same simulated array. One is recalibrated in peace. In the other, the driver is sent
SIGKILL (mostly), SIGTERM or Ctrl-C, or a worker SIGKILL, and the job is run again until it ends. That goes on
through as many cooldowns as the kills take. Both homes must end with the same deployed weights and version
numbers, no Ray process may outlive its driver, and `doctor` must find nothing.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
from venom_fleet import Home, ingest, recalibrate, simulate, status
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.fleet.catalog.models import load_calibrations
from venom_fleet.fleet.cluster.runner import Cluster
from venom_fleet.fleet.registry.connection import open_registry

RECIPE = "[training]\npulses = 12000\nwarm_pulses = 2000\nescalate = false\n"
BLOWS = {"SIGKILL": 5, "worker": 3, "SIGTERM": 1, "SIGINT": 1}  # and how often each is drawn
# Starting Ray takes far longer than a resonator, so moments drawn evenly in time would rarely meet training.
START_UP_SHARE = 0.3
START_UP_CPU_S = 10
PATIENCE_S = 120  # for what has been told to stop


def command(home: Home, *arguments: object) -> list[str]:
    return [sys.executable, "-m", "venom_fleet.cli", "--home", str(home.path), *map(str, arguments)]


def progress(home: Home, cooldown: int) -> tuple[int, int]:
    """How many resonators have an outcome, and how many have none."""
    tally = status(home, cooldown).summary
    return tally.calibrated + tally.flagged + tally.errors, tally.pending


def family_of(driver: subprocess.Popen) -> list[psutil.Process]:
    with suppress(psutil.Error):
        process = psutil.Process(driver.pid)
        return [process, *process.children(recursive=True)]
    return []


def cpu_s(family: list[psutil.Process]) -> float:
    total = 0.0
    for process in family:
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


def await_moment(driver: subprocess.Popen, home: Home, cooldown: int, early: bool, rng: random.Random) -> str:
    """Wait until just after the next result or, if `early`, for a part of the start-up. Returns the phase."""
    before, _ = progress(home, cooldown)
    limit_s = rng.uniform(0, START_UP_CPU_S)
    while driver.poll() is None:
        done, pending = progress(home, cooldown)
        if done > before or not pending:
            time.sleep(rng.uniform(0, 1))
            break
        if early and cpu_s(family_of(driver)) > limit_s:
            return "start-up"
        time.sleep(0.25)
    return "training" if progress(home, cooldown)[1] else "closing"


def strike(driver: subprocess.Popen, blow: str, family: list[psutil.Process]) -> bool:
    """Returns whether there was anything to hit."""
    if driver.poll() is not None:
        return False
    if blow != "worker":
        (os.killpg if blow == "SIGINT" else os.kill)(driver.pid, signal.Signals[blow])
        return True
    for process in family:
        with suppress(psutil.Error):
            if process.cmdline()[:1] == ["ray::run_task"]:
                process.kill()
                return True
    return False


def survivors(family: list[psutil.Process]) -> list[psutil.Process]:
    deadline = time.monotonic() + PATIENCE_S
    while True:
        alive = []
        for process in family:
            with suppress(psutil.Error):
                alive += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        if not alive or time.monotonic() > deadline:
            return alive
        time.sleep(0.1)


def soak(
    home: Home, cooldown: int, recipe: Path, kills: Counter[tuple[str, str]], wanted: int, rng: random.Random
) -> int:
    """Run the job until it ends by itself. Returns the number of processes that were left behind."""
    left_behind = 0
    while True:
        # A driver with nothing left to train is spared: killing it would prove little.
        has_work = progress(home, cooldown)[1] > 0
        arguments = command(home, "recalibrate", "--cooldown", cooldown, "--recipe", recipe)
        with tempfile.TemporaryFile("w+") as output:
            driver = subprocess.Popen(arguments, stdout=output, stderr=output, process_group=0)
            family, stopped = [], False
            while has_work and kills.total() < wanted and not stopped and driver.poll() is None:
                [blow] = rng.choices(list(BLOWS), list(BLOWS.values()))
                early = blow != "worker" and not family and rng.random() < START_UP_SHARE
                phase = await_moment(driver, home, cooldown, early, rng)
                family += family_of(driver)
                if strike(driver, blow, family):
                    kills[blow, phase] += 1
                    stopped = blow != "worker"
                    done = progress(home, cooldown)[0]
                    print(f"cooldown {cooldown}: {blow} in {phase}, {done} done", file=sys.stderr)
            code = driver.wait(PATIENCE_S if stopped else None)
            left_behind += len(survivors(family))
            if not stopped:
                output.seek(0)
                if code:
                    raise SystemExit(f"A job that was left to finish gave exit code {code}:\n{output.read()}")
                return left_behind


def outcome(home: Home, cooldowns: int) -> tuple[dict, list]:
    """The deployed models, and the versions in MLflow."""
    models = {}
    for cooldown in range(1, cooldowns + 1):
        rows = {row.calibration_id: row for row in status(home, cooldown).resonators if row.calibration_id}
        with home.session() as session:
            for key, calibrated in load_calibrations(session, rows):
                models[cooldown, rows[key].id] = rows[key].model_version, encode(calibrated.estimator)
    with open_registry(home) as registry:
        return models, sorted((each.name, each.version) for each in registry.client.search_model_versions())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--resonators", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # In a shell's background job SIGINT is ignored, and the drivers would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    rng, kills, left_behind, cooldown = random.Random(options.seed), Counter[tuple[str, str]](), 0, 0
    with (
        tempfile.TemporaryDirectory() as name,
        Home.open(f"{name}/calm") as calm,
        Home.open(f"{name}/rough") as rough,
    ):
        (recipe := Path(name) / "recipe.toml").write_text(RECIPE)
        while kills.total() < options.kills:
            cooldown += 1
            manifest = simulate(
                f"{name}/runs-{cooldown}",
                resonators=options.resonators,
                pulses=60,
                samples=400,
                cooldown=cooldown,
                dead_fraction=0.1,
            )
            for home in (calm, rough):
                ingest(home, manifest, cooldown)
            left_behind += soak(rough, cooldown, recipe, kills, options.kills, rng)
        with Cluster.start(calm.settings):
            for number in range(1, cooldown + 1):
                recalibrate(calm, number, recipe=recipe)
        (expected, expected_versions), (found, versions) = outcome(calm, cooldown), outcome(rough, cooldown)
        doctor = subprocess.run(command(rough, "doctor"), capture_output=True, text=True)

    faults = {
        "deployed models that differ": sum(found.get(key) != expected.get(key) for key in found | expected),
        "MLflow versions lost or repeated": len(set(versions) ^ set(expected_versions)),
        "processes left behind": left_behind,
        "exit code of doctor": doctor.returncode,
    }
    print(f"{kills.total()} kills over {cooldown} cooldowns and {len(expected)} models.")
    phases = "start-up", "training", "closing"
    print_table(("", *phases), [(blow, *(kills[blow, phase] for phase in phases)) for blow in BLOWS])
    print_table(("", "count"), faults.items())
    if doctor.returncode:
        print(doctor.stdout, doctor.stderr)
    return int(any(faults.values()) or not expected)


if __name__ == "__main__":
    sys.exit(main())
