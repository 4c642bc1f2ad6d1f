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
from .printing import print_json, progress_bar

if TYPE_CHECKING:
    from ..fleet.observing.result import Observation

_PATH = click.Path(path_type=Path)
_MOST_SHOWN = 50


@click.command()
@click.argument("manifest", type=_PATH)
@latest_cooldown_option
@click.option(
    "--out", type=_PATH, required=True, metavar="FILE", help=".csv, .parquet, or .h5 for MKIDPipeline."
)
@click.option(
    "--look", type=_PATH, metavar="HTML", help="Also write a quick look: images, spectra and light curves."
)
@array_option
@click.option(
    "--estimator",
    type=click.Choice(["venom", "optimal-filter", "multi-pulse"]),
    default="venom",
    help="[default: venom]",
)
@click.option("--image", type=_PATH, metavar="DIR", help="Use this export's models. It needs no home.")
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
    """
    from ..fleet.home.folder import home_path
    from ..fleet.observing.job import observe

    homeless = options["image"] and not home_path(home_argument()).is_dir()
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


def print_observation(result: Observation) -> None:
    states = Counter(resonator.state for resonator in result.resonators)
    share = f" ({result.kept / result.photons:.0%})" if result.photons else ""
    during = f" in {round(result.duration_s, 6):,.10g} s" if result.duration_s else ""
    kept = f"of which {result.kept:,} have flag 0{share}"
    click.echo(f"Cooldown {result.cooldown}: {result.photons:,} photons{during}, {kept}.")
    click.echo(f"Resonators: {', '.join(f'{count:,} {state}' for state, count in states.most_common())}.")
    if result.resumed:
        click.echo(f"Files that an interrupted run had finished: {result.resumed:,}.")
    for title, sentences in (("Notes", result.notes), ("Problems", result.problems)):
        if sentences:
            more = [f"... and {len(sentences) - _MOST_SHOWN:,} more, which --json lists."]
            shown = sentences[:_MOST_SHOWN] + more * (len(sentences) > _MOST_SHOWN)
            click.echo("\n  ".join([f"{title}:", *shown]))
    click.echo(f"Wrote {', '.join(map(str, filter(None, [*result.out, result.quick_look])))}.")
