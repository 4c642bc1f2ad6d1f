"""A spectrum and its response matrix, in the formats of NASA's OGIP (OGIP/92-007 and CAL/GEN/92-002)."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import numpy as np

from ...model.calibration.calibrate import Calibrated
from ...model.calibration.response_matrix import response_matrix
from ..catalog.artifact import decode
from .models import Models
from .photon_list import PhotonList
from .result import Observation, ObservedResonator

CREATOR = "venom-fleet"

_DAY_S, _UNIX_MJD = 86_400, 40_587
_CHANNELS_A_SIGMA, _MOST_CHANNELS = 4, 4096
_USUAL_RANGE_EV = (0.8, 1.8)  # where there are no photons
_TRUE_RANGE = 1.4  # the highest true energy, over the highest channel's
_LEAST_RESPONSE = 1e-6
_GROUP_PHOTONS = 100  # Fewer would bias a χ² whose variances come from the data.


@dataclass(frozen=True)
class Channels:
    """Bins of measured energy, of one width. They are numbered from 1, which begins at no energy."""

    width_ev: float
    count: int

    @classmethod
    def of(cls, photons: PhotonList) -> Self:
        """A round width, several to the standard error of the first photons."""
        top_ev = 1.02 * (photons.range_ev or _USUAL_RANGE_EV)[1]
        errors = (
            rows["sigma_ev"][(rows["flag"] == 0) & (rows["sigma_ev"] > 0)] for _, _, rows in photons.blocks()
        )
        sigma_ev = next((float(np.median(each)) for each in errors if len(each)), top_ev / 30)
        wanted_ev = max(sigma_ev / _CHANNELS_A_SIGMA, 2.5 * top_ev / _MOST_CHANNELS)
        decade = 10.0 ** math.floor(math.log10(wanted_ev))
        width_ev = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= wanted_ev)
        return cls(width_ev, math.ceil(top_ev / width_ev))

    @property
    def edges_ev(self) -> np.ndarray:
        return self.width_ev * np.arange(self.count + 1)

    def holding(self, energy_ev: np.ndarray) -> np.ndarray:
        """Energies beyond the ends get the end's channel."""
        return np.nan_to_num(energy_ev / self.width_ev).clip(0, self.count - 1).astype(np.int32) + 1


def common_cards(observation: Observation) -> dict[str, Any]:
    """What each header says of the instrument and the clock. An undated observation begins in 1970."""
    days, rest_s = divmod(observation.start_unix_s or 0.0, _DAY_S)
    return {
        "CREATOR": CREATOR,
        "TELESCOP": "UNKNOWN",
        "INSTRUME": ascii_text(observation.array)[:68],
        "FILTER": "NONE",
        "HDUCLASS": "OGIP",
        "TIMESYS": "UTC",
        "TIMEREF": "LOCAL",
        "TIMEUNIT": "s",
        "TIMEZERO": 0.0,
        "MJDREFI": _UNIX_MJD + int(days),
        "MJDREFF": rest_s / _DAY_S,
    }


def ascii_text(text: str) -> str:
    """FITS holds only printable ASCII, so the rest is escaped as in a URL."""
    return quote(text, safe=" !\"#$&'()*+,/:;<=>?@[\\]^`{|}")


def table(name: str, cards: Mapping[str, Any], **columns: tuple[Any, str] | tuple[Any, str, str]) -> Any:
    """A binary table. Each column is its values, its FITS format, and perhaps its unit."""
    from astropy.io import fits

    made = [fits.Column(title, *form, array=values) for title, (values, *form) in columns.items()]
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update(cards)
    return hdu


def serialised(*tables: Any) -> tuple[bytes, bytes]:
    """A primary header, and these extensions. Astropy would hide why a disk refused them."""
    from astropy.io import fits

    primary, content = fits.PrimaryHDU(), io.BytesIO()
    primary.header["CREATOR"] = CREATOR
    primary.header.update({key: tables[0].header[key] for key in ("TELESCOP", "INSTRUME")})
    fits.HDUList([primary, *tables]).writeto(content)
    length = len(primary.header.tostring())
    return content.getvalue()[:length], content.getvalue()[length:]


def energy_bounds(channels: Channels, cards: Mapping[str, Any]) -> Any:
    edges_kev = channels.edges_ev / 1e3
    own = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "EBOUNDS", "HDUVERS": "1.2.0"}
    return table(
        "EBOUNDS",
        {**cards, **own, **channel_cards(channels, column=1)},
        CHANNEL=(np.arange(1, channels.count + 1), "J"),
        E_MIN=(edges_kev[:-1], "E", "keV"),
        E_MAX=(edges_kev[1:], "E", "keV"),
    )


def channel_cards(channels: Channels, column: int) -> dict[str, Any]:
    return {
        "CHANTYPE": "PI",
        "DETCHANS": channels.count,
        f"TLMIN{column}": 1,
        f"TLMAX{column}": channels.count,
    }


def spectrum_of(response: Path) -> Path:
    return response.with_suffix(".pha")


def is_ours(file: Path) -> bool:
    with file.open("rb") as source:
        return f"CREATOR = '{CREATOR}'".encode() in source.read(2880)


def notes(groups: Iterable[Sequence[ObservedResonator]]) -> list[str]:
    timeless = sum(
        bool(resonator.kept) and not resonator.exposure_s for resonators in groups for resonator in resonators
    )
    note = f"Resonators without time stamps, whose spectra are given an exposure of 1 s: {timeless:,}."
    return [note] * bool(timeless)


@dataclass(frozen=True)
class Spectrum:
    """Of some resonators together: the sum of each one's weights over its own exposure."""

    photons: PhotonList
    observation: Observation
    channels: Channels
    resonators: Sequence[ObservedResonator]

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's photons, rate and its variance; and each resonator's rate."""
        sums, rates_hz = np.zeros((3, self.channels.count)), np.zeros(len(self.resonators))
        for place, resonator in enumerate(self.resonators):
            for rows in (rows for segment in self.photons.segments[resonator.id] for rows in segment.rows()):
                kept = rows[(rows["flag"] == 0) & (np.isfinite(rows["time_s"]) | (not resonator.exposure_s))]
                bins = self.channels.holding(kept["energy_ev"]) - 1
                rate_hz = kept["weight"].astype(float) / (resonator.exposure_s or 1)
                sums += [np.bincount(bins, rate_hz**power, self.channels.count) for power in range(3)]
                rates_hz[place] += rate_hz.sum()
        return sums, rates_hz

    def write(self, response: str, file: Path) -> None:
        (counts, rate_hz, variance), _ = self._sums
        cards = {
            **common_cards(self.observation),
            **{"HDUCLAS1": "SPECTRUM", "HDUCLAS2": "TOTAL", "HDUCLAS3": "RATE", "HDUVERS": "1.2.1"},
            **channel_cards(self.channels, column=1),
            **dict.fromkeys(("BACKFILE", "CORRFILE", "ANCRFILE"), "none"),
            **dict.fromkeys(("AREASCAL", "BACKSCAL", "CORRSCAL"), 1.0),
            "RESPFILE": response if response.isascii() and response.isprintable() else "none",
            "EXPOSURE": float(np.mean([resonator.exposure_s or 1 for resonator in self.resonators])),
            "POISSERR": False,
            "SYS_ERR": 0,
            "QUALITY": 0,
        }
        spectrum = table(
            "SPECTRUM",
            cards,
            CHANNEL=(np.arange(1, self.channels.count + 1), "J"),
            RATE=(rate_hz, "E", "count/s"),
            STAT_ERR=(np.sqrt(variance), "E", "count/s"),
            GROUPING=(_grouping(counts), "I"),
        )
        file.write_bytes(b"".join(serialised(spectrum)))

    def write_response(self, models: Models, file: Path) -> None:
        """Each resonator's matrix counts by its share of the light, which is taken to have one colour."""
        channels, rates_hz = self.channels, self._sums[1]
        shares = rates_hz / rates_hz.sum() if rates_hz.any() else np.full(len(rates_hz), 1 / len(rates_hz))
        true_ev = channels.width_ev * np.arange(1, math.ceil(_TRUE_RANGE * channels.count) + 2)
        matrix = np.zeros((len(true_ev) - 1, channels.count))
        for resonator, share in zip(self.resonators, shares, strict=True):
            if share:
                busiest = max(self.photons.segments[resonator.id], key=lambda segment: segment.counts[1])
                [(model, name, _)] = models.load_chosen([busiest.choice])
                assert isinstance(model, bytes)
                matrix += share * response_matrix(decode(model, Calibrated), true_ev, channels.edges_ev, name)
        # A row is stored from its first element that matters to its last.
        matters = matrix > _LEAST_RESPONSE
        firsts, stops = matters.argmax(axis=1), channels.count - matters[:, ::-1].argmax(axis=1)
        stops = np.where(matters.any(axis=1), stops, 1)
        rows = np.empty(len(matrix), object)
        rows[:] = [
            row[first:stop].astype(np.float32) for row, first, stop in zip(matrix, firsts, stops, strict=True)
        ]
        cards = common_cards(self.observation)
        own = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "RSP_MATRIX", "HDUCLAS3": "DETECTOR", "HDUVERS": "1.3.0"}
        response = table(
            "MATRIX",
            {**cards, **own, **channel_cards(channels, column=4), "LO_THRES": _LEAST_RESPONSE},
            ENERG_LO=(true_ev[:-1] / 1e3, "E", "keV"),
            ENERG_HI=(true_ev[1:] / 1e3, "E", "keV"),
            N_GRP=(np.ones(len(matrix)), "I"),
            F_CHAN=(firsts + 1, "J"),
            N_CHAN=(stops - firsts, "J"),
            MATRIX=(rows, "PE()"),
        )
        file.write_bytes(b"".join(serialised(response, energy_bounds(channels, cards))))


def _grouping(counts: np.ndarray) -> np.ndarray:
    """1 where a group of channels begins, and -1 where it goes on. The last takes what is left over."""
    grouping, held, left = np.full(len(counts), -1), math.inf, counts.sum()
    for channel, count in enumerate(counts):
        if held >= _GROUP_PHOTONS and (left >= _GROUP_PHOTONS or not channel):
            grouping[channel], held = 1, 0
        held, left = held + count, left - count
    return grouping
