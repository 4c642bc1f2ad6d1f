"""Photon energies for a file or an array of records, from a deployed model or a firmware image."""

import logging
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...model.calibration.estimator import Prediction
from ...model.photons.meter import EstimatorName, Meter
from ...model.photons.rows import prediction_of
from ..catalog.detectors import find_cooldown, find_resonator
from ..catalog.models import deployed_calibration, why_stale
from ..errors import FleetError
from ..home import Home
from ..readers import InputError
from ..readers.channels import open_channels, read_together
from ..readers.formats import naming
from ..readers.recording import Request, Stream, as_signals
from ..staging import staged_file
from .images import check_rate, image_model

Records = str | os.PathLike[str] | np.ndarray
Choice = tuple[int | None, str | None]  # the channel and the dataset of a file

log = logging.getLogger(__name__)


def predict(
    home: Home,
    records: Records,
    resonator: str,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    estimator: EstimatorName = "venom",
    channel: int | None = None,
    dataset: str | None = None,
) -> Prediction:
    """One energy, sigma and flag per record, or per photon of a stream, in order.

    `channel` and `dataset` pick part of a file.
    """
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        row = find_resonator(session, found.array, resonator)
        calibrated = deployed_calibration(session, found, row)
        if stale := why_stale(session, found, row):
            log.warning("The model of resonator %s is stale. %s", resonator, stale)
    if row.masked:
        log.warning("Resonator %s is masked. Its last deployed model is used.", resonator)
    try:
        meter = Meter.for_calibration(calibrated, estimator)
    except ValueError as error:
        raise FleetError(str(error)) from None
    return _predict(records, (channel, dataset), meter)


def predict_from_image(
    folder: str | os.PathLike[str],
    records: Records,
    resonator: str,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    channel: int | None = None,
    dataset: str | None = None,
) -> Prediction:
    """`predict` from an export folder alone. A cooldown or array, if given, must be the image's."""
    return _predict(records, (channel, dataset), image_model(folder, str(resonator), cooldown, array).meter())


def write_csv(prediction: Prediction, file: Path) -> None:
    """The file appears whole or not at all, unless it is a device or a pipe."""
    rows = zip(
        prediction.energy_ev.tolist(), prediction.sigma_ev.tolist(), prediction.flag.tolist(), strict=True
    )
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with staged_file(file) as staged, staged.open("w", encoding="ascii") as text:
            text.write("record,energy_ev,sigma_ev,flag\n")
            text.writelines(
                f"{n},{energy:.10g},{sigma:.6g},{flag}\n" for n, (energy, sigma, flag) in enumerate(rows)
            )
    except OSError as error:
        raise FleetError(f"{file} cannot be written: {error.strerror}.") from error


def _predict(records: Records, choice: Choice, meter: Meter) -> Prediction:
    source = "The array" if isinstance(records, np.ndarray) else str(records)
    try:
        if isinstance(records, np.ndarray):
            if (block := as_signals(records)).ndim != 3:
                raise InputError(f"The array has shape {records.shape}. Give (records, samples[, 2]).")
            parts = [rows[rows["primary"]] for rows in meter.recording(_finite([block], None, source))]
        else:
            parts = _measure_file(Path(records).expanduser(), choice, meter)
    except ValueError as error:
        raise InputError(f"{source} does not suit this model: {error}".rstrip(".") + ".") from error
    for note in meter.notes:
        log.warning("%s: %s", source, note)
    return prediction_of(parts)


def _measure_file(path: Path, choice: Choice, meter: Meter) -> list[np.ndarray]:
    [channel] = open_channels(path, [Request(channel=choice[0], dataset=choice[1])])
    if isinstance(channel, InputError):
        raise channel
    with naming(str(path)):
        check_rate(channel.sample_rate_hz, meter.estimator)
    blocks = (block for _, block in read_together(path, [channel]))
    if isinstance(channel, Stream):
        return [*map(meter.feed, blocks), meter.finish()]
    listed = meter.recording(_finite(blocks, channel.mask, str(path)), channel.trigger_index)
    return [rows[rows["primary"]] for rows in listed]


def _finite(blocks: Iterable[np.ndarray], mask: np.ndarray | None, source: str) -> Iterator[np.ndarray]:
    first = 0
    for block in blocks:
        void = np.asarray(~np.isfinite(block).all(axis=(1, 2)))
        refused = void if mask is None else void & mask[first : first + len(block)]
        if refused.any():
            raise InputError(
                f"{source}: record {first + np.argmax(refused)} holds NaN or infinite samples. "
                "Remove it, or give it a false `mask`."
            )
        yield block
        first += len(block)
