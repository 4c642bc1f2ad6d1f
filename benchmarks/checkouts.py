"""This checkout and that of release 0.1.0, each run in processes of its own so that they can be compared."""

import argparse
import compileall
import os
import resource
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Self

RELEASE = "8c42f48"
HERE = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Timed:
    wall_s: float
    cpu_s: float  # of the process, and of those children that it waited for
    output: str


@dataclass(frozen=True)
class Checkout:
    name: str
    parent: Path  # holds it as `venom_fleet`

    @classmethod
    def at(cls, name: str, source: Path, folder: Path) -> Self:
        """With its bytecode, as an installed package has."""
        (folder / name).mkdir(parents=True)
        (folder / name / "venom_fleet").symlink_to(source.resolve())
        for package in ("cli", "firmware_export", "fleet", "model"):
            compileall.compile_dir(source / package, quiet=1)
        return cls(name, folder / name)

    def python(self, *arguments: object, **variables: object) -> Timed:
        environment = os.environ | {key: str(value) for key, value in variables.items()}
        environment["PYTHONPATH"] = str(self.parent)
        command = [sys.executable, "-P", *map(str, arguments)]
        wall_s, cpu_s = time.perf_counter(), _children_s()
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(f"{self.name} failed: {' '.join(command)}\n{done.stderr}")
        return Timed(time.perf_counter() - wall_s, _children_s() - cpu_s, done.stdout)

    def command(self, home: Path, *arguments: object, **variables: object) -> Timed:
        return self.python("-m", "venom_fleet.cli", "--home", home, *arguments, **variables)


def add_release_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--released", type=Path, metavar="DIR", help=f"a checkout of {RELEASE}; else git makes one"
    )


def both(released: Path | None, folder: Path) -> tuple[Checkout, Checkout]:
    """The release, and this checkout."""
    if released is None:
        (released := folder / RELEASE).mkdir()
        files = subprocess.run(["git", "-C", HERE, "archive", RELEASE], stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", released], input=files.stdout, check=True)
    return Checkout.at("released", released, folder), Checkout.at("now", HERE, folder)


def _children_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
