"""Photon energies for a file or an array of records, from a deployed model or a firmware image."""

import logging
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from ...model.calibration.applying import measure_records
from ...model.calibration.estimator import Estimator, Prediction
from ...model.optimal_filter.filter import OptimalFilter
from ..catalog.detectors import find_cooldown, find_resonator
from ..catalog.models import deployed_calibration, why_stale
from ..errors import FleetError
from ..home import Home
from ..readers import InputError, read_records
from ..readers.recording import as_signals
from ..staging import staged_file
from .images import image_estimator

Records = str | os.PathLike[str] | np.ndarray
Choice = tuple[int | None, str | None]  # the channel and the dataset of a file

# Clocks that are nominally equal differ by less than this.
_RATE_TOLERANCE = 1e-3

log = logging.getLogger(__name__)


def predict(
    home: Home,
    records: Records,
    resonator: str,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    estimator: Literal["venom", "optimal-filter"] = "venom",
    channel: int | None = None,
    dataset: str | None = None,
) -> Prediction:
    """One energy, sigma and flag per record, in order. `channel` and `dataset` pick part of a file."""
    if estimator not in ("venom", "optimal-filter"):
        raise FleetError(f"There is no estimator {estimator!r}. Choose venom or optimal-filter.")
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        row = find_resonator(session, found.array, resonator)
        calibrated = deployed_calibration(session, found, row)
        if stale := why_stale(session, found, row):
            log.warning("The model of resonator %s is stale. %s", resonator, stale)
    if row.masked:
        log.warning("Resonator %s is masked. Its last deployed model is used.", resonator)
    baseline = calibrated.optimal_filter if estimator == "optimal-filter" else None
    return _predict(records, (channel, dataset), calibrated.estimator, baseline)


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
    return _predict(
        records, (channel, dataset), image_estimator(folder, str(resonator), cooldown, array), None
    )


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


def _predict(
    records: Records, choice: Choice, estimator: Estimator, baseline: OptimalFilter | None
) -> Prediction:
    source = "The array" if isinstance(records, np.ndarray) else str(records)
    blocks, mask, trigger_index = _read(records, choice, estimator, baseline)
    try:
        measured = measure_records(estimator, _finite(blocks, mask, source), trigger_index, baseline)
    except ValueError as error:
        raise InputError(f"{source} does not suit this model: {error}".rstrip(".") + ".") from error
    for note in measured.notes:
        log.warning("%s: %s", source, note)
    return measured.prediction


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


def _read(
    records: Records, choice: Choice, estimator: Estimator, baseline: OptimalFilter | None
) -> tuple[Iterable[np.ndarray], np.ndarray | None, int | None]:
    """The blocks of records, their mask and their declared trigger."""
    if isinstance(records, np.ndarray):
        block = as_signals(records)
        if block.ndim != 3:
            raise InputError(f"The array has shape {records.shape}. Give (records, samples[, 2]).")
        return [block], None, None
    front_end = estimator.front_end
    after = front_end.geometry.after
    if baseline:
        after = max(after, baseline.trigger_index + baseline.span.after - front_end.trigger_index)
    recording = read_records(Path(records).expanduser(), *choice, cut=(front_end.trigger_index, after))
    rate_hz, expected_hz = recording.sample_rate_hz, front_end.geometry.sample_rate_hz
    if rate_hz is not None and abs(rate_hz / expected_hz - 1) > _RATE_TOLERANCE:
        raise InputError(
            f"{records} is sampled at {rate_hz:,.0f} Hz, but this model was trained at {expected_hz:,.0f} Hz."
        )
    return recording.blocks(), recording.mask, recording.trigger_index
