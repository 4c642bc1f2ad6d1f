"""Photon energies for a file or an array of records, from a deployed model or a firmware image."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...firmware_export.emulator import Emulator
from ...firmware_export.records import ChannelModel
from ...model.measuring.meter import EstimatorName, Meter
from ...model.measuring.rows import Prediction, TimedPrediction, joined, prediction_of
from ..catalog.detectors import find_cooldown, find_resonator
from ..catalog.models import deployed_calibration, why_stale
from ..errors import FleetError
from ..home import Home
from ..readers import InputError
from ..readers.recording import Request, Stream, as_signals
from ..staging import staged_file
from .gateware import simulated
from .images import AnyPath, image_errors, image_model
from .loading import meter_for, open_channel

Records = str | os.PathLike[str] | np.ndarray

log = logging.getLogger(__name__)


def predict(
    home: Home,
    records: Records,
    resonator: str,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    estimator: EstimatorName | None = None,
    channel: int | None = None,
    dataset: str | None = None,
) -> Prediction:
    """One energy, sigma and flag per record, in order. A stream gives them for each photon, with `time_s`.

    Without an `estimator`, it is the resonator's best. `channel` and `dataset` pick part of a file.
    """
    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        row = find_resonator(session, found.array, resonator)
        calibrated = deployed_calibration(session, found, row, estimator)
        if stale := why_stale(session, found, row):
            log.warning("The model of resonator %s is stale. %s", resonator, stale)
    if row.masked:
        log.warning("Resonator %s is masked. Its last deployed model is used.", resonator)
    try:
        meter = meter_for(calibrated, estimator, home.settings.limits)
    except ValueError as error:
        raise FleetError(str(error)) from None
    return predict_with(meter, records, Request(channel=channel, dataset=dataset))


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
    meter = meter_for(image_model(folder, str(resonator), cooldown, array))
    return predict_with(meter, records, Request(channel=channel, dataset=dataset))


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


def predict_with(meter: Meter, records: Records, request: Request | None = None) -> Prediction:
    """A file or an array, of records or of one stream. What is found about them as a whole is logged."""
    source = "The array" if isinstance(records, np.ndarray) else str(records)
    try:
        if isinstance(records, np.ndarray):
            prediction = _of_array(meter, records)
        elif isinstance(records, str | os.PathLike):
            prediction = _of_file(meter, Path(records).expanduser(), request or Request())
        else:
            raise InputError(f"Give a file's name or a NumPy array, not a {type(records).__name__}.")
    except ValueError as error:
        raise InputError(f"{source} does not suit this model: {error}".rstrip(".") + ".") from error
    for note in meter.notes:
        log.warning("%s: %s", source, note)
    return prediction


def _of_array(meter: Meter, array: np.ndarray) -> Prediction:
    front_end = meter.estimator.front_end
    flat = array.ndim == 1 or (array.shape[1:] == (front_end.signals,) and array.dtype.kind != "c")
    # A shorter one is more likely a single record that lacks its first axis.
    if flat and len(array) > 4 * (front_end.geometry.before + front_end.geometry.after):
        return _of_stream(meter, [array], meter.sample_rate_hz)
    if (block := as_signals(array)).ndim != 3:
        raise InputError(f"The array has shape {array.shape}. Give (records, samples[, 2]), or a stream.")
    return prediction_of([rows[rows["primary"]] for rows in meter.recording([block])])


def _of_file(meter: Meter, path: Path, request: Request) -> Prediction:
    channel, rate_hz, blocks = open_channel(path, request, meter)
    if isinstance(channel, Stream):
        return _of_stream(meter, blocks, rate_hz)
    return prediction_of([rows[rows["primary"]] for rows in meter.recording(blocks, channel.trigger_index)])


def _of_stream(meter: Meter, blocks: Iterable[np.ndarray], rate_hz: float) -> Prediction:
    rows = joined([*map(meter.feed, blocks), meter.finish()])
    return TimedPrediction(**vars(prediction_of([rows])), time_s=rows["arrival"] / rate_hz)


def emulate(
    folder: AnyPath,
    resonator: str,
    stream: AnyPath | np.ndarray | Iterable[np.ndarray],
    *,
    rtl: bool = False,
    channel: int | None = None,
    dataset: str | None = None,
) -> Iterator[np.ndarray]:
    """Run a resonator's channel over continuous samples: a file, an array, or its chunks.

    Yields the photons that each chunk completes, as a structured array, and then any that the end cuts short.
    What is wrong with them as a whole is logged. With `rtl`, the rows come from the core's Verilog.
    """
    request = Request(channel=channel, dataset=dataset)
    yield from emulate_with(image_model(folder, resonator), stream, request, Path(folder) if rtl else None)


def emulate_with(
    model: ChannelModel,
    stream: AnyPath | np.ndarray | Iterable[np.ndarray],
    request: Request,
    rtl_folder: Path | None,
) -> Iterator[np.ndarray]:
    with image_errors(), ExitStack() as stack:
        source = "The stream"
        if isinstance(stream, str | os.PathLike):
            source = str(stream)
            stream = _chunks(Path(stream).expanduser(), request, meter_for(model))
        # A file is refused for its first chunk before a simulator is compiled.
        chunks = iter([stream] if isinstance(stream, np.ndarray) else stream)
        first = list(islice(chunks, 1))
        emulator = Emulator(model, rtl_folder and stack.enter_context(simulated(rtl_folder, model)))
        for chunk in chain(first, chunks):
            yield emulator.feed(chunk)
        if len(last := emulator.finish()):
            yield last
    for note in emulator.notes:
        log.warning("%s: %s", source, note)


def _chunks(file: Path, request: Request, meter: Meter) -> Iterator[np.ndarray]:
    channel, _, blocks = open_channel(file, request, meter)
    if not isinstance(channel, Stream):
        raise InputError(f"{file}: it holds triggered records, not a stream. `predict` measures those.")
    yield from blocks
