"""`simulate`: data to try everything else on."""

from pathlib import Path
from typing import Any

import click

from .options import COOLDOWN
from .printing import progress_bar

_COUNT, _NUMBER, _FRACTION = click.IntRange(min=1), click.IntRange(min=0), click.FloatRange(0, 1)
_POSITIVE = click.FloatRange(min=0, min_open=True)


def _parse_pairs(
    context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> dict[str, float]:
    try:
        return {name: float(gain) for name, gain in (value.split("=") for value in values)}
    except ValueError:
        example = "10003=1.03" if option.name == "gains" else "gain=0.01"
        raise click.BadParameter(f"write {option.metavar}, such as {example}") from None


@click.command("simulate", context_settings={"show_default": True})
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--preset", type=click.Choice(["ptsi", "inhf", "uneven"]), default="ptsi", help="The kind of detector."
)
@click.option("--resonators", type=_COUNT, default=8, metavar="N", help="2,048 fill a feedline.")
@click.option("--pulses", type=_COUNT, default=300, metavar="N", help="Records of each laser line.")
@click.option("--noise-records", type=_NUMBER, default=0, metavar="N", help="Add a noise run of N records.")
@click.option("--samples", type=_COUNT, metavar="N", help="Record length. [default: 1280 ptsi, 2560 inhf]")
@click.option("--seed", type=_NUMBER, default=0, metavar="N", help="Picks the array.")
@click.option("--cooldown", type=COOLDOWN, default=1, metavar="N", help="Picks the array's state.")
@click.option("--night", type=_NUMBER, default=0, metavar="N", help="Picks the photons within a cooldown.")
@click.option("--dead-fraction", type=_FRACTION, default=0.0, metavar="F", help="Share of blind pixels.")
@click.option("--hot-fraction", type=_FRACTION, default=0.0, metavar="F", help="Share of self-firing pixels.")
@click.option(
    "--drift",
    "gains",
    multiple=True,
    metavar="ID=GAIN",
    callback=_parse_pairs,
    help="Scale one resonator's response. May be repeated.",
)
@click.option("--rich-physics", is_flag=True, help="Add two slower decays and an unbalanced mixer.")
@click.option(
    "--count-rate",
    "count_rate_hz",
    type=_POSITIVE,
    metavar="HZ",
    help="Also write continuous light at this many photons a second, with its truth.",
)
@click.option("--seconds", type=_POSITIVE, default=0.2, metavar="S", help="The length of that light.")
@click.option(
    "--wander",
    multiple=True,
    metavar="NAME=SIZE",
    callback=_parse_pairs,
    help="Let the detectors move: gain, linewidths, array_gain, array_linewidths or electronic_gain between "
    "runs, and night_gain or night_linewidths in ten hours. May be repeated.",
)
@click.option("--hours", type=float, metavar="H", help="Date the runs this long after dusk.")
@click.option(
    "--light-hours",
    type=float,
    multiple=True,
    metavar="H",
    help="Take the light at this time. May be repeated.",
)
@click.option(
    "--nonlinearity", type=float, default=0.0, metavar="A", help="Drive hard; 0.77 would bifurcate."
)
@click.option("--sweeps", is_flag=True, help="Add a frequency sweep of each resonator.")
@click.option("--cable-delay-ns", type=float, default=0.0, metavar="NS", help="The delay in those sweeps.")
def simulate(directory: Path, **options: Any) -> None:
    """Write a simulated array's pulse files and manifest.

    \b
    Example:
      venom-fleet simulate runs --preset ptsi --resonators 16 --pulses 300
      venom-fleet ingest runs/manifest.csv --cooldown 1
    """
    from ..fleet.simulate import LIGHT_MANIFEST, simulate

    with progress_bar("Simulating") as progress:
        manifest = simulate(directory, progress=progress, **options)
    click.echo(f"Wrote {manifest}. Next: venom-fleet ingest {manifest} --cooldown {options['cooldown']}")
    if options["count_rate_hz"]:
        click.echo(f"Its continuous light is listed in {manifest.with_name(LIGHT_MANIFEST)}, for `observe`.")
