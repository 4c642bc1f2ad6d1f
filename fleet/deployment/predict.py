"""Photon energies for a file or an array of records, from a deployed model or a firmware image."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from ...model.calibration.estimator import Estimator, Prediction
from ...model.front_end.geometry import measure_timing
from ...model.front_end.screen import PhotonFlag
from ...model.front_end.windows import FrontEnd
from ...model.optimal_filter.filter import OptimalFilter
from ...model.pulses import Pulses
from ..catalog.detectors import find_cooldown, find_resonator
from ..catalog.models import deployed_calibration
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
    blocks, mask = _read(records, choice, estimator, baseline)
    parts, first = [Prediction(np.empty(0), np.empty(0), np.empty(0, np.uint8))], 0
    for block in blocks:
        void = np.asarray(~np.isfinite(block).all(axis=(1, 2)))
        refused = void if mask is None else void & mask[first : first + len(block)]
        if refused.any():
            raise InputError(
                f"{source}: record {first + np.argmax(refused)} holds NaN or infinite samples. "
                "Remove it, or give it a false `mask`."
            )
        try:
            part = _estimate(np.where(void[:, None, None], 0, block), estimator, baseline)
        except ValueError as error:
            raise InputError(f"{source} does not suit this model: {error}".rstrip(".") + ".") from error
        part.energy_ev[void], part.sigma_ev[void], part.flag[void] = np.nan, np.nan, PhotonFlag.EMPTY
        parts.append(part)
        first += len(block)
    return Prediction(
        *(np.concatenate(column) for column in zip(*(vars(p).values() for p in parts), strict=True))
    )


def _read(
    records: Records, choice: Choice, estimator: Estimator, baseline: OptimalFilter | None
) -> tuple[Iterable[np.ndarray], np.ndarray | None]:
    if isinstance(records, np.ndarray):
        block = as_signals(records)
        if block.ndim != 3:
            raise InputError(f"The array has shape {records.shape}. Give (records, samples[, 2]).")
        return [block], None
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
    blocks = recording.blocks()
    if recording.trigger_index is not None:
        before = max(front_end.geometry.before, baseline.span.before if baseline else 0)
        blocks = _realigned(blocks, str(records), recording.trigger_index, front_end, before)
    return blocks, recording.mask


def _realigned(
    blocks: Iterator[np.ndarray], source: str, trigger_index: int, front_end: FrontEnd, before: int
) -> Iterator[np.ndarray]:
    """Records whose file puts the trigger elsewhere, moved to where the model expects the pulse.

    A model knows where its pulses began, not what their files called the trigger, so the onset is measured.
    """
    if (first := next(blocks, None)) is None:
        return
    geometry, expected = front_end.geometry, front_end.trigger_index
    whole = first[np.isfinite(first).all(axis=(1, 2))]
    unknown = np.zeros(len(whole))
    timing = measure_timing(Pulses(whole, unknown, unknown, geometry.sample_rate_hz, trigger_index))
    onset = timing.trigger_index if timing else expected
    # Calibration allows as much between a resonator's onset and its front end's trigger.
    tolerance = geometry.lead * geometry.decimation / 2 + 1
    if min(abs(onset - expected), abs(trigger_index - expected)) <= tolerance:
        yield from chain([first], blocks)
        return
    if onset < before:
        raise InputError(
            f"{source}: its pulses start at sample {onset}, but this model reads {before} before that."
        )
    log.warning(
        "%s: its pulses start at sample %d, and are moved to the model's %d.", source, onset, expected
    )
    for block in chain([first], blocks):
        # What is added in front is never read.
        yield np.pad(block[:, max(onset - expected, 0) :], [(0, 0), (max(expected - onset, 0), 0), (0, 0)])


def _estimate(traces: np.ndarray, estimator: Estimator, baseline: OptimalFilter | None) -> Prediction:
    prediction = estimator.predict(traces)
    if baseline is None:
        return prediction
    # The flags for a record's shape come before either estimator, so both share them.
    energy_ev, sigma_ev = baseline.predict(traces)
    outside = (energy_ev < estimator.scale.energy_min_ev) | (energy_ev > estimator.scale.energy_max_ev)
    flag = prediction.flag & ~np.uint8(PhotonFlag.OUT_OF_RANGE) | outside * np.uint8(PhotonFlag.OUT_OF_RANGE)
    return replace(prediction, energy_ev=energy_ev, sigma_ev=sigma_ev, flag=flag)
