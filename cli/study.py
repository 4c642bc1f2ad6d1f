"""`study`: the paper's experiments on one resonator."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import (
    COUNT,
    EXIT_INCOMPLETE,
    array_option,
    cooldown_option,
    json_option,
    pass_home,
    recipe_option,
)
from .printing import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from ..fleet.home import Home

NAMES = (
    "baselines",
    "architecture",
    "losses",
    "components",
    "edges",
    "uncertainty",
    "deployment",
    "diagnostics",
    "count-rate",
)


def _figure(value: float) -> str:
    """Three decimals below 10 and fewer above, since errors and ratios need more than two."""
    if 0 < abs(value) < 5e-4:
        return f"{value:.0e}"
    return f"{value:.{min(3, max(0, 3 - math.floor(math.log10(abs(value) or 1))))}f}"


@click.command()
@click.argument("name", type=click.Choice(NAMES), metavar="NAME")
@cooldown_option
@click.option("--resonator", required=True, metavar="ID", help="Whose pulses to use.")
@array_option
@recipe_option
@click.option(
    "--seeds",
    type=click.IntRange(1, 1000),
    default=3,
    metavar="N",
    help="Train each network N times, from the recipe's seed upwards. [default: 3]",
)
@click.option(
    "--budget",
    type=COUNT,
    metavar="PULSES",
    help="Train each network on this many synthetic pulses. [default: as the recipe decides]",
)
@click.option("--variant", "variants", multiple=True, metavar="NAME", help="Only this row. May be repeated.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="For the tables and the figure. [default: studies/ARRAY.ID-COOLDOWN]",
)
@json_option
@pass_home
def study(home: Home, as_json: bool, **options: Any) -> None:
    """Repeat one of the paper's experiments on a resonator of your own.

    Prints a table, writes it as CSV with a figure, and logs both to MLflow. What is deployed never
    changes. Exits with 3 if some trials failed.

    \b
    NAME is one of:
      baselines     optimal filters, least squares, MLP, S4D, TCN and VENOM
      architecture  pooling, gate, widths, depth and convolution
      losses        MSE, Huber, NLL, beta-NLL and the variance floor
      components    R and explained variance against the generator's K
      edges         R at the edge lines against the synthetic energy margin
      uncertainty   reduced chi-squared, coverage and the PIT histogram
      deployment    parallel against recurrent, and FP32 against W8A32
      diagnostics   trajectories, synthetic pulses, histograms, training, features
      count-rate    photons kept, R and bias, beside the multi-pulse fit

    \b
    Examples:
      venom-fleet study baselines --cooldown 12 --resonator 10042
      venom-fleet study architecture --cooldown 12 --resonator 10042 \\
          --budget 50000 --variant recipe --variant d_model=8
    """
    from ..fleet.studies.job import study

    with progress_bar("Trials") as progress:
        result = study(home, progress=progress, **options)
    if as_json:
        print_json(result)
    else:
        print_table(list(result.rows[0]), [list(row.values()) for row in result.rows], _figure)
    click.echo(f"Wrote {', '.join(map(str, result.files))}.", err=True)
    for failure in result.failures:
        click.echo(f"Failed: {failure}", err=True)
    if result.registry_error:
        raise click.ClickException(
            f"{result.registry_error}\nThe study is whole in those files, but not logged."
        )
    if result.failures:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)
