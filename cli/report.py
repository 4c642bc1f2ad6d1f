"""`report`: the array at a glance."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import array_option, latest_cooldown_option, pass_home
from .printing import progress_bar

if TYPE_CHECKING:
    from ..fleet.home import Home


@click.command()
@latest_cooldown_option
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="Where it goes. An earlier report there is replaced.",
)
@array_option
@pass_home
def report(home: Home, cooldown: int | None, out: Path, array: str | None) -> None:
    """Write a web page that shows the array at a glance.

    It opens from disk, with no server or network.

    \b
    Example:
      venom-fleet report --cooldown 12 --out report
    """
    from ..fleet.report import write_report

    with progress_bar("Writing") as progress:
        page = write_report(home, cooldown, out, array, progress=progress)
    click.echo(f"Wrote the report. Open {page.as_uri()} in a browser.")
