"""`demo`: the whole path on a small simulated array."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .calibrate import exit_for
from .observe import print_observation
from .options import COUNT, home_argument, recipe_option
from .printing import progress_bar
from .summaries import print_recalibration

if TYPE_CHECKING:
    from ..fleet.home import Home

_ARRAY, _COOLDOWN = "demo", 1
_SAMPLES, _DEAD = 640, 0.06
_SCENE_S, _SCENE_HOURS = 0.5, 1.0


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Where its files go. [default: venom-demo, or demo in a home that you name]",
)
@click.option("--resonators", type=COUNT, default=48, metavar="N", help="[default: 48]")
@click.option("--pulses", type=COUNT, default=300, metavar="N", help="Of each laser line. [default: 300]")
@recipe_option
def demo(out: Path | None, resonators: int, pulses: int, recipe: str) -> None:
    """Simulate a small array, calibrate and export it, and observe two stars.

    It makes a home of its own, unless you name an empty one, and never touches a home with real data.

    \b
    Example:
      venom-fleet demo
    """
    from ..fleet.deployment.export import export
    from ..fleet.deployment.images import verify
    from ..fleet.ingest import ingest
    from ..fleet.observing.job import observe
    from ..fleet.observing.scene import write_scene
    from ..fleet.recalibration.job import recalibrate
    from ..fleet.report import write_report
    from ..fleet.simulate import simulate
    from ..fleet.tracking import import_beammap
    from ..model.simulation import PTSI, SimulatedArray
    from ..model.simulation.wander import ORDINARY

    home, out = _demo_home(out)
    with home:
        _step(f"Simulating {resonators} PtSi resonators that wander, some of them dead")
        with progress_bar("Simulating") as progress:
            manifest = simulate(
                out / "runs",
                "ptsi",
                resonators,
                pulses,
                samples=_SAMPLES,
                dead_fraction=_DEAD,
                wander=asdict(ORDINARY),
                sweeps=True,
                hours=0,
                progress=progress,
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
        _step(f"Observing two simulated stars for {_SCENE_S:g} s, an hour after the lasers")
        with progress_bar("Simulating") as progress:
            array = SimulatedArray(PTSI, dead_fraction=_DEAD, wander=ORDINARY)
            sky, beam_map = write_scene(
                out / "sky", array, resonators, _COOLDOWN, _SCENE_S, progress, hours=_SCENE_HOURS
            )
        import_beammap(home, [beam_map], _ARRAY)
        look = (out / "stars.html").resolve()
        print_observation(observe(home, sky, _COOLDOWN, out / "stars.parquet", _ARRAY, look=look))
        _step("Writing the report")
        page = write_report(home, _COOLDOWN, out / "report", _ARRAY)

    click.echo(
        f"\nWrote and verified {out / 'image'}: {checked.channels:,} channels, with weights in "
        f"{board.budget.weights.bram36:,} BRAM36. All figures are of simulated pulses."
    )
    program = "venom-fleet" if shutil.which("venom-fleet") else Path(sys.executable).with_name("venom-fleet")
    command = shlex.join([str(program), "--home", str(home.path)])
    pages = f"open {look.as_uri()} for the picture of the stars", f"open {page.as_uri()} for the report"
    click.echo("\n  ".join(["\nNext:", *pages, f"{command} status", f"{command} ui"]))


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
