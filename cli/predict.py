"""`predict` and `emulate`: one resonator's photons."""

from __future__ import annotations

from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from ..model.measuring.estimators import ESTIMATORS
from .options import array_option, latest_cooldown_option, opened_home

_PATH = click.Path(path_type=Path)
_channel_option = click.option(
    "--channel", type=click.IntRange(min=0), metavar="N", help="Its index in a file of several."
)
_dataset_option = click.option(
    "--dataset", metavar="NAME", help="Its stream in a Gen3 file of several, such as red_iq."
)
estimator_option = click.option(
    "--estimator", type=click.Choice(list(ESTIMATORS)), help="[default: each resonator's best]"
)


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
@estimator_option
@click.option("--image", type=click.Path(path_type=Path), metavar="DIR", help="Use this export, and no home.")
@_channel_option
@_dataset_option
def predict(file: Path, out: Path, image: Path | None, estimator: str | None, **options: Any) -> None:
    """Estimate the energy of every record in a pulse file.

    Writes record, energy_ev, sigma_ev and flag. The flag is 0 for a clean photon, or else the sum of
    1 pile-up, 2 empty, 4 saturated, 8 outside the calibrated range, 16 another operating point,
    32 another pulse shape and 64 brighter light than the model was trained for.

    \b
    Examples:
      venom-fleet predict sky.npz --cooldown 12 --resonator 10042 --out photons.csv
      venom-fleet predict sky.npz --resonator 10042 --image image --out photons.csv
    """
    if image and estimator not in (None, "venom"):
        raise click.UsageError(
            "An image holds no optimal filter or multi-pulse fit. Leave out --image or --estimator."
        )
    if out.suffix.lower() in (".h5", ".hdf5", ".parquet", ".npy", ".npz", ".fits", ".mat", ".xlsx", ".json"):
        raise click.UsageError(f"predict writes CSV, not {out.suffix}. `observe` writes Parquet and HDF5.")
    from ..fleet.deployment.predict import predict, predict_from_image, write_csv
    from ..fleet.readers.paths import files_of
    from ..fleet.staging import refuse_overwriting
    from ..model.flags import PhotonFlag

    refuse_overwriting([out], [*files_of(file), *(files_of(image) if image else ())])
    if image:
        prediction = predict_from_image(image, file, **options)
    else:
        with opened_home() as home:
            refuse_overwriting(
                [out], [each for each in home.path.iterdir() if each.is_file() and each.suffix != ".csv"]
            )
            prediction = predict(home, file, estimator=estimator, **options)
    write_csv(prediction, out)
    counts = {flag: int((prediction.flag & flag != 0).sum()) for flag in PhotonFlag}
    causes = ", ".join(f"{n:,} {str(flag.name).lower().replace('_', ' ')}" for flag, n in counts.items() if n)
    flagged = f"{int((prediction.flag != 0).sum()):,} flagged" + (f" ({causes})" if causes else "")
    click.echo(f"Wrote {out}: {len(prediction.flag):,} records, {flagged}.", err=not out.is_file())


@click.command()
@click.argument("stream", type=_PATH)
@click.option("--image", type=_PATH, required=True, metavar="DIR", help="A folder that `export` wrote.")
@click.option("--resonator", required=True, metavar="ID", help="Whose channel to run.")
@click.option(
    "--rtl", is_flag=True, help="Run the core's Verilog in Verilator. It needs a fixed-point image."
)
@_channel_option
@_dataset_option
def emulate(stream: Path, image: Path, resonator: str, rtl: bool, **choice: Any) -> None:
    """Run an image over a continuous stream, and list its photons.

    STREAM is a file of any format that holds a stream, at the calibration's sample rate and in its units.
    The list is printed as CSV. A model trained for a count rate adds the column time_sigma_s.

    \b
    Example:
      venom-fleet emulate stream.npy --image image --resonator 10000 > photons.csv
    """
    from ..fleet.deployment.images import image_model
    from ..fleet.deployment.predict import emulate_with
    from ..fleet.readers.recording import Request

    # Fetched before the header is printed, so that a refusal prints no part of a table.
    model = image_model(image, resonator)
    chunks = emulate_with(model, stream, Request(**choice), image if rtl else None)
    first = list(islice(chunks, 1))
    timed = model.estimator.tails is not None
    click.echo("sample,time_s,energy_ev,sigma_ev,flag" + ",time_sigma_s" * timed)
    for photons in chain(first, chunks):
        for sample, time_s, energy_ev, sigma_ev, flag, time_sigma_s in photons.tolist():
            click.echo(
                f"{sample},{time_s:.9f},{energy_ev:.7f},{sigma_ev:.7f},{flag}"
                + f",{time_sigma_s:.3g}" * timed
            )
