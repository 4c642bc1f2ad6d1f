"""The chip that an image is for, and how much of it the image may take."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from .errors import ImageError


@dataclass(frozen=True)
class Resources:
    bram36: int
    uram: int
    dsp: int
    lut: int | None = None  # for the core of a fixed-point image


DEVICES = {
    "xczu28dr": Resources(bram36=1080, uram=80, dsp=4272),  # ZCU111
    "xczu48dr": Resources(bram36=1080, uram=80, dsp=4272),  # RFSoC4x2, ZCU208
    "xczu49dr": Resources(bram36=1080, uram=80, dsp=4272),  # ZCU216
}


class FirmwareSettings(BaseModel):
    """The `[firmware]` table of the settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    device: str = "xczu48dr"
    # Each replaces the device table's figure. With all three, `device` may be any name.
    bram36: int | None = Field(default=None, ge=0)
    uram: int | None = Field(default=None, ge=0)
    dsp: int | None = Field(default=None, ge=0)

    # The rest of the firmware: MKIDGen3's largest published partial build, and its DAC table in URAM.
    reserved_bram36: int = Field(default=447, ge=0)
    reserved_uram: int = Field(default=64, ge=0)
    reserved_dsp: int = Field(default=531, ge=0)

    channels_per_board: int = Field(default=2048, ge=1, le=4096)
    channel_map: Path | None = None  # relative to the home folder
    # In the shared layout, the most that weights and constants may take. Limits the full-weight channels.
    shared_bram36: int = Field(default=400, ge=1)

    arithmetic: Literal["float", "fixed"] = "float"
    # For fixed point, and the core that runs it.
    counts_per_unit: float | None = Field(default=None, gt=0)  # unless the calibration is in counts
    clock_mhz: float = Field(default=256, ge=1, le=1000)
    engines: int | None = Field(default=None, ge=1, le=32)  # by default, for 500 photons a second a channel
    free_lut: int = Field(default=200_000, ge=0)

    # For a stock board's filters.
    baseline_removed: bool | None = None  # by default it is on Gen2, and is not on Gen3
    false_rate_hz: float = Field(default=0.1, ge=1e-9, le=1e4)  # of triggers by noise, on each channel

    def free(self) -> Resources:
        """What the rest of the firmware leaves of the device."""
        chip = self._chip()
        return Resources(
            bram36=max(chip.bram36 - self.reserved_bram36, 0),
            uram=max(chip.uram - self.reserved_uram, 0),
            dsp=max(chip.dsp - self.reserved_dsp, 0),
            lut=self.free_lut,
        )

    def _chip(self) -> Resources:
        if self.bram36 is not None and self.uram is not None and self.dsp is not None:
            return Resources(self.bram36, self.uram, self.dsp)
        # A full part number such as xczu48dr-ffvg1517-2-e names the same chip.
        listed = DEVICES.get(self.device.lower().partition("-")[0])
        if listed is None:
            raise ImageError(
                f"Unknown device {self.device!r}. Choose one of {', '.join(DEVICES)}, "
                "or give its numbers with --bram36, --uram and --dsp."
            )
        return Resources(
            bram36=listed.bram36 if self.bram36 is None else self.bram36,
            uram=listed.uram if self.uram is None else self.uram,
            dsp=listed.dsp if self.dsp is None else self.dsp,
        )
