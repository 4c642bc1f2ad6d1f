"""`observe`: an array's photons."""

from __future__ import annotations

from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import (
    EXIT_INCOMPLETE,
    array_option,
    home_argument,
    json_option,
    latest_cooldown_option,
    opened_home,
)
from .predict import estimator_option
from .printing import print_json, progress_bar

if TYPE_CHECKING:
    from ..fleet.observing.result import Observation

_PATH = click.Path(path_type=Path)
_MOST_SHOWN = 50
_CROSSTALK_SIGMAS = 4


@click.command()
@click.argument("manifest", type=_PATH)
@latest_cooldown_option
@click.option(
    "--out",
    type=_PATH,
    required=True,
    metavar="FILE",
    help=".csv, .parquet, .fits, or .h5 for MKIDPipeline, where {start} stands for a table's first second.",
)
@click.option(
    "--look", type=_PATH, metavar="HTML", help="Also write a quick look: images, spectra and light curves."
)
@click.option(
    "--response",
    type=_PATH,
    metavar="RMF",
    help="Also write the resonators' summed response matrix, and their spectrum beside it as .pha. "
    "With {resonator} in the name, each gets its own.",
)
@click.option("--response-of", multiple=True, metavar="ID", help="Only of this resonator. May be repeated.")
@click.option(
    "--span",
    "spans",
    type=(float, float),
    multiple=True,
    metavar="START STOP",
    help="Write an MKIDPipeline table for these Unix times, such as a dither's position. May be repeated.",
)
@array_option
@estimator_option
@click.option("--image", type=_PATH, metavar="DIR", help="Use this image or these filters. It needs no home.")
@click.option(
    "--models-from", type=_PATH, metavar="FILE", help="Use the models that this result was made with."
)
@click.option("--encoding", metavar="NAME", help="Of a manifest that is not UTF-8, such as cp1252.")
@json_option
def observe(manifest: Path, as_json: bool, **options: Any) -> None:
    """List the photons in an array's streams and records.

    MANIFEST is a table with the columns resonator and file, as for `ingest`. A run that is interrupted is
    finished by running it again. Exits with 3 if a file or a resonator gave no photons for a fault, or if its
    model is stale or does not match the data. The others' photons are written all the same.

    \b
    Examples:
      venom-fleet observe sky/manifest.csv --cooldown 12 --out photons.parquet --look photons.html
      venom-fleet observe sky/manifest.csv --image image --out photons.h5
      venom-fleet observe sky/manifest.csv --out photons.fits --response photons.rmf
    """
    from ..fleet.observing.job import observe

    homeless = options["image"] and not _has_home()
    try:
        with nullcontext() if homeless else opened_home() as home, progress_bar("Observing, MB") as progress:
            result = observe(home, manifest, progress=progress, **options)
    except KeyboardInterrupt:
        raise click.ClickException(
            "Interrupted. The files that were finished are kept; run this again for the rest."
        ) from None
    if as_json:
        print_json(result)
    else:
        print_observation(result)
    if not result.complete:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)


def _has_home() -> bool:
    """An image needs none, so one that cannot be opened is no reason to stop."""
    from ..fleet.errors import FleetError
    from ..fleet.home.folder import Home, home_path

    try:
        if found := home_path(home_argument()).is_dir():
            Home.open(home_argument()).close()
    except (FleetError, OSError) as error:
        click.echo(f"Going on without the home, and so without pixels or stale models: {error}", err=True)
        return False
    return found


def print_observation(result: Observation) -> None:
    from ..fleet.errors import some

    states = Counter(resonator.state for resonator in result.resonators)
    share = f" ({result.kept / result.photons:.0%})" if result.photons else ""
    during = f" in {round(result.duration_s, 6):,.10g} s" if result.duration_s else ""
    kept = f"of which {result.kept:,} have flag 0{share}"
    click.echo(f"Cooldown {result.cooldown}: {result.photons:,} photons{during}, {kept}.")
    click.echo(f"Resonators: {', '.join(f'{count:,} {state}' for state, count in states.most_common())}.")
    used = [each for each in result.resonators if each.photons]
    if exposures := sorted(each.exposure_s for each in used):
        typical = exposures[len(exposures) // 2]
        untimed = "No exposure is known, since the records have no time stamps."
        click.echo(
            f"A resonator's exposure is typically {round(typical, 3):,.10g} s." if exposures[-1] else untimed
        )
    if errors := sorted(each.scale_error for each in used if each.scale_error):
        click.echo(
            f"The energy scale's error is typically {errors[len(errors) // 2]:.2%}, at most {errors[-1]:.2%}."
        )
    for each in result.crosstalk:
        if each.share > _CROSSTALK_SIGMAS * each.error:
            click.echo(f"Crosstalk to a neighbour in {each.neighbours}: {each.share:.3%} ± {each.error:.3%}.")
    if result.resumed:
        click.echo(f"Files that an interrupted run had finished: {result.resumed:,}.")
    for title, sentences in (("Notes", result.notes), ("Problems", result.problems)):
        if sentences:
            more = [f"... and {len(sentences) - _MOST_SHOWN:,} more, which --json lists."]
            shown = sentences[:_MOST_SHOWN] + more * (len(sentences) > _MOST_SHOWN)
            click.echo("\n  ".join([f"{title}:", *shown]))
    written = [*result.out, result.quick_look, *result.responses]
    click.echo(f"Wrote {some([str(file) for file in written if file], _MOST_SHOWN)}.")
