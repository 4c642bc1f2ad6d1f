"""Photon energies for a file or an array of records, from a deployed model or a firmware image."""

import logging
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...firmware_export.emulator import Emulator
from ...firmware_export.image import Image
from ...model.measuring.estimator import Estimator, Prediction
from ...model.measuring.meter import EstimatorName, Meter
from ...model.measuring.rows import prediction_of
from ..catalog.detectors import find_cooldown, find_resonator
from ..catalog.models import deployed_calibration, why_stale
from ..errors import FleetError
from ..home import Home
from ..readers import InputError
from ..readers.channels import open_channels, read_together
from ..readers.formats import naming, open_source, read_source
from ..readers.recording import Request, Stream, as_signals
from ..staging import staged_file
from .gateware import simulated
from .images import AnyPath, image_errors, image_model

Records = str | os.PathLike[str] | np.ndarray
Choice = tuple[int | None, str | None]  # the channel and the dataset of a file

_RATE_TOLERANCE = 1e-3  # clocks that are nominally equal differ by less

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


def emulate(
    folder: AnyPath, resonator: str, stream: AnyPath | np.ndarray | Iterable[np.ndarray], *, rtl: bool = False
) -> Iterator[np.ndarray]:
    """Run a resonator's channel over continuous samples: a file of one stream, an array, or its chunks.

    Yields the photons that each chunk completes, as a structured array, and then any that the end cuts short.
    What is wrong with them as a whole is logged. With `rtl`, the rows come from the core's Verilog.
    """
    with image_errors(), ExitStack() as stack:
        model, source = Image.open(folder).model(resonator), "The stream"
        if isinstance(stream, str | os.PathLike):
            source = str(stream)
            stream = _chunks(Path(stream).expanduser(), model.estimator)
        # A file is refused for its first chunk before a simulator is compiled.
        chunks = iter([stream] if isinstance(stream, np.ndarray) else stream)
        first = list(islice(chunks, 1))
        emulator = Emulator(model, stack.enter_context(simulated(Path(folder), model)) if rtl else None)
        for chunk in chain(first, chunks):
            yield emulator.feed(chunk)
        if len(last := emulator.finish()):
            yield last
    for note in emulator.notes:
        log.warning("%s: %s", source, note)


def _chunks(file: Path, estimator: Estimator) -> Iterator[np.ndarray]:
    with naming(str(file)):
        source = open_source(file)
        if source.container == "npy":
            [array] = source.arrays.values()
            yield from array.blocks()
            return
        stream = read_source(source, Request(every_record=True))
        if not isinstance(stream, Stream):
            raise InputError("it holds triggered records, not a stream. `predict` measures those.")
        check_rate(stream.sample_rate_hz, estimator)
        yield from stream.blocks()


def check_rate(rate_hz: float | None, estimator: Estimator) -> None:
    trained_hz = estimator.front_end.geometry.sample_rate_hz
    if rate_hz is not None and not math.isclose(rate_hz, trained_hz, rel_tol=_RATE_TOLERANCE):
        raise InputError(
            f"it is sampled at {rate_hz:,.0f} Hz, but this model was trained at {trained_hz:,.0f} Hz."
        )
