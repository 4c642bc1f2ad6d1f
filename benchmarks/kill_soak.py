"""Kill commands at random moments, run them again, and compare what they leave with an undisturbed run's.

A small simulated array goes through `STEPS` in peace. Each trial then puts back the folder as it was before
one step, and kills that step up to eight times before it lets it finish. A blow falls just before one of the
command's writes (a commit, a change to a file, the start of a process), or a random time after it.

The commands are forked from this process, which spares each the seconds that its imports take.
"""

import argparse
import hashlib
import multiprocessing
import os
import random
import select
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import sqlalchemy as sql
from sqlalchemy.event import listen
from venom_fleet import Home, doctor, simulate, status
from venom_fleet.cli.main import main as command_line
from venom_fleet.cli.printing import print_table
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.fleet.catalog.calibrations import Calibration
from venom_fleet.fleet.catalog.detectors import Cooldown
from venom_fleet.fleet.catalog.models import load_estimators
from venom_fleet.fleet.catalog.runs import Run
from venom_fleet.fleet.maintenance.findings import Level
from venom_fleet.fleet.observing import job
from venom_fleet.fleet.registry.connection import open_registry

# Each step's share of the kills, the share of those that is on Ray, and its words.
STEPS = [
    (10, 0.0, "ingest ../first/manifest.csv --cooldown 1"),
    (5, 0.1, "recalibrate --cooldown 1 --recipe ../recipe.toml"),
    (10, 0.0, "export --cooldown 1 --out image"),
    (10, 0.0, "ingest ../second/manifest.csv --cooldown 2"),
    (15, 0.1, "recalibrate --cooldown 2 --recipe ../recipe.toml"),
    (20, 0.07, "nightly --inbox ../inbox --out night"),
    (10, 0.0, "export --cooldown 2 --out image"),
    (8, 0.1, "observe ../second/light.csv --out photons.parquet --look photons.html"),
    (6, 0.1, "observe ../second/light.csv --out photons.h5"),
    (6, 0.1, "observe ../second/light.csv --out photons.csv"),
]
RESULTS = ("image", "night/image", "photons.parquet", "photons.h5", "photons.csv")
RECIPE = "[training]\npulses = 12000\nwarm_pulses = 2000\nescalate = false\n"
BLOWS = {"SIGKILL": 6, "SIGTERM": 1, "SIGINT": 1, "worker": 4}  # and how often each is drawn
MOST_KILLS = 8  # in one trial
RAY_WRITES = 30  # about what its start and stop add
PATIENCE_S = 600
FILE_EVENTS = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "subprocess.Popen"}

forked = multiprocessing.get_context("fork")


class Blow(NamedTuple):
    kind: str
    write: int
    delay_s: float


@dataclass
class Ending:
    writes: int = 0
    struck: bool = False
    code: int | None = None
    output: str = ""
    family: set[psutil.Process] = field(default_factory=set)


def write_inputs(folder: Path) -> None:
    array: dict[str, Any] = {"resonators": 5, "pulses": 60, "samples": 400, "dead_fraction": 0.2}
    simulate(folder / "first", **array)
    simulate(folder / "second", cooldown=2, count_rate_hz=500, seconds=0.3, **array)
    simulate(folder / "inbox" / "night-1", cooldown=2, night=1, gains={"10001": 1.1, "10003": 0.9}, **array)
    (folder / "recipe.toml").write_text(RECIPE)


def drive(words: str, on_ray: bool, output: int, asks: int, answers: int, answer: int) -> None:
    """The command, in its own process group. It waits for leave before each write."""

    def ask() -> None:
        os.write(asks, b".")
        os.read(answers, 1)

    def on_event(name: str, arguments: tuple) -> None:
        if name in FILE_EVENTS or (name == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            ask()

    os.close(answer)  # so that it does not wait for ever if the soak itself is killed
    os.setpgid(0, 0)
    os.dup2(output, 1)
    os.dup2(output, 2)
    if on_ray:
        os.environ["VENOM_FLEET_SMALL_JOB_S"], job.SMALL_JOB_BYTES = "0", 0
    listen(sql.Engine, "commit", lambda link: link.connection.in_transaction and ask())
    sys.addaudithook(on_event)
    command_line(words.split())


def strike(pid: int, kind: str, family: set[psutil.Process]) -> bool:
    """Returns whether there was anything to hit. `family` gains the processes that the command has now."""
    with suppress(psutil.NoSuchProcess, ProcessLookupError):
        family.update(children := psutil.Process(pid).children(recursive=True))
        if kind != "worker":
            (os.killpg if kind == "SIGINT" else os.kill)(pid, signal.Signals[kind])
            return True
        for process in children:
            if process.cmdline()[:1] == ["ray::run_task"]:
                process.kill()
                return True
    return False


def run(words: str, on_ray: bool, blow: Blow | None = None) -> Ending:
    ending, due, deadline = Ending(), None, time.monotonic() + PATIENCE_S
    (asked, asks), (answers, answer) = os.pipe(), os.pipe()
    with tempfile.TemporaryFile("w+") as output:
        driver = forked.Process(target=drive, args=[words, on_ray, output.fileno(), asks, answers, answer])
        driver.start()
        while driver.is_alive():
            wait_s = 0.5 if due is None else min(due - time.monotonic(), 0.5)
            waiting = (
                asked in select.select([asked, driver.sentinel], [], [], wait_s if wait_s > 0 else 0.05)[0]
            )
            if waiting:
                ending.writes += len(os.read(asked, 1))
                if blow and ending.writes == blow.write:
                    due = time.monotonic() + blow.delay_s
            if blow and due and time.monotonic() >= due and strike(driver.pid or 0, blow.kind, ending.family):
                ending.struck, due = True, None
            if waiting:
                os.write(answer, b".")
            if time.monotonic() > deadline:
                driver.kill()
                driver.join()
                output.write("It hung.")
        output.seek(0)
        ending.code, ending.output = driver.exitcode, output.read()
    for end in (asked, asks, answers, answer):
        os.close(end)
    return ending


def survivors(family: set[psutil.Process]) -> int:
    deadline = time.monotonic() + 60
    while True:
        alive = 0
        for process in family:
            with suppress(psutil.Error):
                alive += process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        if not alive or time.monotonic() > deadline:
            return alive
        time.sleep(0.1)


def digest(result: str) -> str | None:
    """Of a file, or of all the files in a folder."""
    if not (path := Path(result)).exists():
        return None
    files = [file for file in (path, *sorted(path.rglob("*"))) if file.is_file()]
    return hashlib.sha256(b"".join(bytes(file) + file.read_bytes() for file in files)).hexdigest()


def _state() -> dict[str, object]:
    state: dict[str, object] = {result: digest(result) for result in RESULTS}
    hidden = [*Path().rglob(".*"), *Path().glob("home/pulses/.staging/*"), *Path().rglob("new-*")]
    state["temporary files"] = sorted(map(str, hidden))
    state["reports"] = [len(list(Path().glob(f"night/report/{name}"))) for name in ("index.html", "*/")]
    with Home.open() as home, home.session() as session:
        runs = sql.select(Run.cooldown_id, Run.resonator_id, Run.checksum, Run.superseded)
        state["runs"] = sorted(map(tuple, session.execute(runs)))
        trained = sql.select(Calibration.resonator_id, Calibration.version, Calibration.decision)
        state["calibrations"] = Counter(map(tuple, session.execute(trained)))
        for number in session.scalars(sql.select(Cooldown.number)).all():
            rows = status(home, number).resonators
            models = dict(load_estimators(session, [r.calibration_id for r in rows if r.calibration_id]))
            digests = {key: hashlib.sha256(encode(model)).hexdigest() for key, model in models.items()}
            state[f"models of cooldown {number}"] = {
                row.id: (row.state, row.stale, row.model_version, digests.get(row.calibration_id or 0))
                for row in rows
            }
        if state["calibrations"]:
            with open_registry(home) as registry:
                versions = registry.client.search_model_versions()
                state["versions"] = sorted((each.name, each.version) for each in versions)
                state["aliases"] = {
                    each.name: each.aliases for each in registry.client.search_registered_models()
                }
        state["doctor"] = [each.message for each in doctor(home).findings if each.level != Level.OK]
    return state


def state() -> dict[str, object]:
    """Read by another process, since MLflow keeps its connections and the folder is about to be replaced."""
    with ProcessPoolExecutor(1, forked) as pool:
        return pool.submit(_state).result()


@dataclass
class Step:
    words: str
    ray_share: float
    before: Path  # a copy of the folder
    writes: int
    code: int | None
    expected: dict[str, object]

    @classmethod
    def in_peace(cls, words: str, ray_share: float, copy: Path) -> "Step":
        shutil.copytree(".", copy)
        ending = run(words, on_ray=False)
        if ending.code not in (0, 3) or (expected := state())["doctor"]:
            raise SystemExit(f"{words} fails even in peace:\n{ending.output}")
        return cls(words, ray_share, copy, ending.writes, ending.code, expected)

    def draw(self, rng: random.Random) -> tuple[bool, Blow]:
        on_ray = rng.random() < self.ray_share
        kinds = [kind for kind in BLOWS if on_ray or kind != "worker"]
        [kind] = rng.choices(kinds, [BLOWS[kind] for kind in kinds])
        delay_s = rng.uniform(0, 4) if on_ray else 10 ** rng.uniform(-4, -0.5)
        write = 1 if kind == "worker" else rng.randint(1, self.writes + RAY_WRITES * on_ray)
        return on_ray, Blow(kind, write, rng.choice([0, delay_s]))

    def trial(self, most: int, kills: Counter[tuple[str, bool, str]], rng: random.Random) -> list[str]:
        """Returns the faults."""
        for entry in Path().iterdir():
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        shutil.copytree(self.before, ".", dirs_exist_ok=True)
        whole = {result: (digest(result), self.expected[result]) for result in RESULTS}
        faults, story = [], []
        for number in range(most + 1):
            on_ray, blow = self.draw(rng) if number < most else (False, None)
            ending = run(self.words, on_ray, blow)
            faults += [f"{result} is torn" for result in RESULTS if digest(result) not in whole[result]]
            faults += ["a process is left behind"] * survivors(ending.family)
            if "Traceback" in ending.output or "It hung" in ending.output:
                faults.append(f"it printed:\n{ending.output}")
            if blow and ending.struck:
                kills[self.words.split()[0], on_ray, blow.kind] += 1
                story.append(f"{blow}{' on Ray' * on_ray}, exit code {ending.code}")
            if not (blow and ending.struck) or blow.kind == "worker":
                if ending.code != self.code:
                    faults.append(f"left to finish, it gave exit code {ending.code}:\n{ending.output}")
                break
        found = state()
        for key in found | self.expected:
            if found.get(key) != self.expected.get(key):
                faults.append(f"{key}: {found.get(key)}\nin place of {self.expected.get(key)}")
        if faults:
            print(self.words, *story, *faults, sep="\n  ", flush=True)
        return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=500)
    parser.add_argument("--only", metavar="COMMAND", nargs="+", help="kill only these")
    parser.add_argument("--ray", type=float, default=1, help="scales the share of kills that are on Ray")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # In a shell's background job SIGINT is ignored, and the commands would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ |= {"VENOM_FLEET_HOME": "home", "VENOM_FLEET_WORKERS": "2", "VENOM_FLEET_SMALL_JOB_S": "1e9"}
    os.environ["VENOM_FLEET_NIGHTLY__SETTLE_S"] = "0"
    rng, kills, trials = random.Random(options.seed), Counter[tuple[str, bool, str]](), Counter[bool]()
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name))
        for each in ("warm-up", "lab"):
            (folder / each).mkdir()
        with (
            chdir(folder / "warm-up"),
            Path("log").open("w") as log,
            redirect_stdout(log),
            redirect_stderr(log),
        ):
            for *_, words in STEPS:
                command_line(words.split(), standalone_mode=False)
        with chdir(folder / "lab"):
            steps = [
                (Step.in_peace(words, ray_share * options.ray, folder / f"before-{number}"), share)
                for number, (share, ray_share, words) in enumerate(STEPS)
            ]
            steps = [
                (s, share) for s, share in steps if not options.only or s.words.split()[0] in options.only
            ]
            total, wanted = sum(share for _, share in steps), 0.0
            for step, share in steps:
                wanted += options.kills * share / total
                while (left := round(wanted) - kills.total()) > 0:
                    trials[bool(step.trial(min(rng.randint(1, MOST_KILLS), left), kills, rng))] += 1
                print(f"{kills.total()} kills, up to {step.words}", file=sys.stderr)

    rows = [
        (command, "Ray" if on_ray else "itself", *(kills[command, on_ray, kind] for kind in BLOWS))
        for command, on_ray in sorted({key[:2] for key in kills})
    ]
    print_table(("command", "tasks run by", *BLOWS), rows)
    print(f"{kills.total()} kills in {trials.total()} trials, of which {trials[True]} had a fault.")
    return int(bool(trials[True]))


if __name__ == "__main__":
    sys.exit(main())
