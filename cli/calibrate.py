"""`recalibrate`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from .options import (
    EXIT_INCOMPLETE,
    array_option,
    cooldown_option,
    json_option,
    pass_home,
    recipe_option,
    resonators_option,
)
from .printing import print_json, progress_bar
from .summaries import print_recalibration

if TYPE_CHECKING:
    from ..fleet.home import Home
    from ..fleet.recalibration.job import Recalibration


@click.command()
@cooldown_option
@array_option
@recipe_option
@resonators_option
@click.option("--shared-backbone", is_flag=True, help="Train one backbone, and an adapter per resonator.")
@click.option(
    "--count-rate",
    "count_rate_hz",
    type=click.FloatRange(min=0),
    metavar="HZ",
    help="Train for light of up to this many photons a second on a resonator; 0 for lone pulses. "
    "[default: as the deployed models]",
)
@click.option(
    "--readout",
    type=click.Choice(["gen3", "none"]),
    help="Model the stream as this board's low-pass leaves it, from captures or stamps. "
    "[default: as the deployed models]",
)
@click.option("--force", is_flag=True, help="Also train those whose runs and recipe have not changed.")
@click.option(
    "--replace",
    is_flag=True,
    help="Deploy sound new models even where the deployed ones are better, to change recipe or layout.",
)
@json_option
@pass_home
def recalibrate(home: Home, resonators: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Train, gate and register the resonators whose data has changed.

    Results are kept as they arrive, so an interrupted job is finished by running it again.
    Exits with 3 if a resonator ended in error or is left with a stale model, or if none is calibrated.

    \b
    Examples:
      venom-fleet recalibrate --cooldown 12
      venom-fleet recalibrate --cooldown 12 --resonator 10042 --force
      venom-fleet recalibrate --cooldown 12 --shared-backbone
      venom-fleet recalibrate --cooldown 12 --count-rate 2500
    """
    from ..fleet.recalibration.job import recalibrate

    try:
        with progress_bar("Calibrating") as progress:
            result = recalibrate(home, resonators=resonators or None, progress=progress, **options)
    except KeyboardInterrupt:
        raise click.ClickException(
            "Interrupted. What had finished is kept; run this again for the rest."
        ) from None
    if as_json:
        print_json(result)
    else:
        print_recalibration(result)
    exit_for(result)


def exit_for(result: Recalibration) -> None:
    """Returns only if the job did all that it was asked."""
    if result.registry_error:
        raise click.ClickException(
            f"{result.registry_error}\nThe models are safe in the catalog. Run this again to register them."
        )
    if not result.complete:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)
