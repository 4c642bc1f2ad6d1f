"""The one way from a model and a file's channel to a meter, for `predict`, `emulate` and `observe`."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...firmware_export.records import ChannelModel
from ...model.calibration.calibrate import Calibrated
from ...model.measuring.meter import EstimatorName, Meter
from ...model.measuring.verdicts import USUAL_LIMITS, Limits
from ...model.pulses import RATE_TOLERANCE
from ..readers.channels import Channel, for_model, open_channels, read_together
from ..readers.errors import InputError
from ..readers.formats import naming
from ..readers.recording import Request


def meter_for(
    model: Calibrated | ChannelModel, estimator: EstimatorName | None = None, limits: Limits = USUAL_LIMITS
) -> Meter:
    """Without an `estimator`, by the model's best. Raises ValueError where the model lacks that one."""
    if isinstance(model, Calibrated):
        return Meter.for_calibration(model, estimator, limits)
    if estimator not in (None, "venom"):
        raise ValueError("An image holds only its own networks.")
    return model.meter().within(limits)


def suited(channel: Channel, meter: Meter) -> tuple[Channel, float]:
    """The channel as the model's readout gives it, and its sample rate, which is the model's if it has none.

    Raises InputError where the two rates differ.
    """
    trained_hz = meter.sample_rate_hz
    channel = for_model(channel, trained_hz, meter.readout and meter.readout.name)
    rate_hz = channel.sample_rate_hz or trained_hz
    if not math.isclose(rate_hz, trained_hz, rel_tol=RATE_TOLERANCE):
        raise InputError(
            f"it is sampled at {rate_hz:,.0f} Hz, but this model was trained at {trained_hz:,.0f} Hz."
        )
    return channel, rate_hz


def open_channel(path: Path, request: Request, meter: Meter) -> tuple[Channel, float, Iterator[np.ndarray]]:
    """One channel of a file as `suited` gives it, and its blocks."""
    [channel] = open_channels(path, [request])
    if isinstance(channel, InputError):
        raise channel
    with naming(str(path)):
        channel, rate_hz = suited(channel, meter)
    return channel, rate_hz, (block for _, block in read_together(path, [channel]))
