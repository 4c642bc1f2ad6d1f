"""`demo`: the whole path on a small simulated array."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .calibrate import exit_for
from .options import COUNT, home_argument, recipe_option
from .printing import progress_bar
from .summaries import print_recalibration

if TYPE_CHECKING:
    from ..fleet.home import Home

_ARRAY, _COOLDOWN = "demo", 1


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where its files go. [default: venom-demo, or demo in a home that you name]",
)
@click.option("--resonators", type=COUNT, default=16, metavar="N", help="[default: 16]")
@click.option("--pulses", type=COUNT, default=300, metavar="N", help="Of each laser line. [default: 300]")
@recipe_option
def demo(out: Path | None, resonators: int, pulses: int, recipe: str) -> None:
    """Simulate a small array, calibrate it, and write its firmware image and report.

    It makes a home of its own, unless you name an empty one, and never touches a home with real data.

    \b
    Example:
      venom-fleet demo
    """
    from ..fleet.deployment.export import export
    from ..fleet.deployment.images import verify
    from ..fleet.ingest import ingest
    from ..fleet.recalibration.job import recalibrate
    from ..fleet.report import write_report
    from ..fleet.simulate import simulate

    home, out = _demo_home(out)
    with home:
        _step(f"Simulating {resonators} PtSi resonators, some of them dead")
        with progress_bar("Simulating") as progress:
            manifest = simulate(
                out / "runs", "ptsi", resonators, pulses, dead_fraction=0.1, progress=progress
            )
        _step(f"Ingesting {manifest}")
        with progress_bar("Ingesting") as progress:
            ingest(home, manifest, _COOLDOWN, _ARRAY, replace=True, progress=progress)
        _step("Recalibrating")
        with progress_bar("Calibrating") as progress:
            result = recalibrate(home, _COOLDOWN, _ARRAY, recipe=recipe, progress=progress)
        print_recalibration(result)
        exit_for(result)
        _step("Exporting")
        [board, *_] = export(home, _COOLDOWN, out / "image", _ARRAY).boards
        checked = verify(out / "image")
        _step("Writing the report")
        page = write_report(home, _COOLDOWN, out / "report", _ARRAY)

    click.echo(
        f"\nWrote and verified {out / 'image'}: {checked.channels:,} channels, with weights in "
        f"{board.budget.weights.bram36:,} BRAM36. All figures are of simulated pulses."
    )
    program = "venom-fleet" if shutil.which("venom-fleet") else Path(sys.executable).with_name("venom-fleet")
    command = shlex.join([str(program), "--home", str(home.path)])
    click.echo(f"\nNext:\n  open {page.as_uri()} in a browser\n  {command} status\n  {command} ui")


def _demo_home(out: Path | None) -> tuple[Home, Path]:
    """A simulated array in a real home would make every later command ask for --array."""
    from ..fleet.home import HOME_VARIABLE, Home
    from ..fleet.queries.listings import list_arrays

    named = home_argument() or os.environ.get(HOME_VARIABLE)
    folder = out or Path("venom-demo")
    for path in filter(None, [named, folder / "home"]):
        home = Home.open(path)
        if all(array.name == _ARRAY for array in list_arrays(home)):
            return home, out or (home.path / "demo" if path == named else folder)
        home.close()
        click.echo(f"{home.path} holds other data, so the demo leaves it alone.", err=True)
    raise click.ClickException("The demo needs an empty catalog. Choose another --out, or unset catalog_url.")


def _step(title: str) -> None:
    click.secho(f"{title}.", bold=True, err=True)
