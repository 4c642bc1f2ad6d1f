"""`recalibrate` and `predict`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import (
    EXIT_INCOMPLETE,
    array_option,
    cooldown_option,
    json_option,
    latest_cooldown_option,
    opened_home,
    pass_home,
    recipe_option,
    resonators_option,
)
from .printing import print_json, progress_bar
from .summaries import print_recalibration

if TYPE_CHECKING:
    from ..fleet.home import Home
    from ..fleet.recalibration.job import Recalibration
    from ..model.photons.meter import EstimatorName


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


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@latest_cooldown_option
@click.option("--resonator", required=True, metavar="ID", help="Whose model to use.")
@click.option(
    "--out",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="CSV",
    help="The file to write.",
)
@array_option
@click.option(
    "--estimator",
    type=click.Choice(["venom", "optimal-filter", "multi-pulse"]),
    default="venom",
    help="[default: venom]",
)
@click.option("--image", type=click.Path(path_type=Path), metavar="DIR", help="Use this export, and no home.")
@click.option("--channel", type=click.IntRange(min=0), metavar="N", help="Its index in a file of several.")
@click.option("--dataset", metavar="NAME", help="Its stream in a Gen3 file of several, such as red_iq.")
def predict(file: Path, out: Path, image: Path | None, estimator: EstimatorName, **options: Any) -> None:
    """Estimate the energy of every record in a pulse file.

    Writes record, energy_ev, sigma_ev and flag. The flag is 0 for a clean photon, or else the sum of
    1 pile-up, 2 empty, 4 saturated, 8 outside the calibrated range, 16 another operating point,
    32 another pulse shape and 64 brighter light than the model was trained for.

    \b
    Examples:
      venom-fleet predict sky.npz --cooldown 12 --resonator 10042 --out photons.csv
      venom-fleet predict sky.npz --resonator 10042 --image image --out photons.csv
    """
    if image and estimator != "venom":
        raise click.UsageError(
            "An image holds no optimal filter or multi-pulse fit. Leave out --image or --estimator."
        )
    if out.resolve() == file.resolve():
        raise click.UsageError(f"--out would overwrite {file}. Choose another name.")
    if out.suffix.lower() in (".h5", ".hdf5", ".parquet", ".npy", ".npz", ".fits", ".mat", ".xlsx", ".json"):
        raise click.UsageError(f"predict writes CSV, not {out.suffix}. `observe` writes Parquet and HDF5.")
    from ..fleet.deployment.predict import predict, predict_from_image, write_csv
    from ..model.front_end.screen import PhotonFlag

    if image:
        prediction = predict_from_image(image, file, **options)
    else:
        with opened_home() as home:
            prediction = predict(home, file, estimator=estimator, **options)
    write_csv(prediction, out)
    counts = {flag: int((prediction.flag & flag != 0).sum()) for flag in PhotonFlag}
    causes = ", ".join(f"{n:,} {str(flag.name).lower().replace('_', ' ')}" for flag, n in counts.items() if n)
    flagged = f"{int((prediction.flag != 0).sum()):,} flagged" + (f" ({causes})" if causes else "")
    click.echo(f"Wrote {out}: {len(prediction.flag):,} records, {flagged}.", err=not out.is_file())
