"""The photon list as a FITS event list (OGIP/94-003).

The field's tools know none of our flags, so EVENTS holds the photons with flag 0, and FLAGGED the others.
GTI has the times at which any resonator was recording, less the cosmic rays. A resonator's own good times are
those that its rows of RESONATOR_GTI share with GTI.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import intervals
from .ogip import Channels, ascii_text, channel_cards, common_cards, energy_bounds, serialised, table
from .photon_list import PhotonList
from .result import Observation
from .time_order import in_time_order

# The name of each column in our own rows, its name in the file, its type, its FITS format and its unit.
_COLUMNS = (
    ("time_s", "TIME", "f8", "D", "s"),
    ("channel", "PI", "i4", "J", "chan"),
    ("energy_ev", "ENERGY", "f8", "D", "eV"),
    ("sigma_ev", "ENERGY_ERR", "f4", "E", "eV"),
    ("weight", "WEIGHT", "f4", "E", ""),
    ("flag", "FLAG", "i4", "J", ""),
    ("number", "DET_ID", "i4", "J", ""),
    ("pixel_x", "X", "f4", "E", "pixel"),
    ("pixel_y", "Y", "f4", "E", "pixel"),
    ("time_sigma_s", "TIME_ERR", "f4", "E", "s"),
)
_EVENT = np.dtype([(name, kind) for name, _, kind, *_ in _COLUMNS])
_BLOCK_BYTES = 2880


def notes(photons: PhotonList) -> list[str]:
    note = f"Photons whose records have no time stamps, and whose TIME is NaN: {photons.untimed:,}."
    return [note] * bool(photons.untimed)


def write_event_list(photons: PhotonList, observation: Observation, file: Path) -> None:
    channels, good_s = Channels.of(photons), photons.any_good_s
    exposures_s = [resonator.exposure_s for resonator in photons.resonators if resonator.exposure_s]
    cards = common_cards(observation) | dict(zip(("TSTART", "TSTOP"), photons.span_s, strict=True))
    cards |= {"ONTIME": intervals.total(good_s), "EXPOSURE": float(np.mean(exposures_s or [0.0]))}
    own = [(number, *each) for number, r in enumerate(photons.resonators) for each in r.good_times_s]
    numbers, starts_s, stops_s = np.reshape(own, (-1, 3)).T
    primary, gti = serialised(
        table(
            "GTI",
            cards | {"HDUCLAS1": "GTI", "HDUCLAS2": "STANDARD"},
            START=(good_s[:, 0], "D", "s"),
            STOP=(good_s[:, 1], "D", "s"),
        )
    )
    _, others = serialised(
        _resonators(photons, cards),
        table(
            "RESONATOR_GTI",
            cards,
            DET_ID=(numbers, "J"),
            START=(starts_s, "D", "s"),
            STOP=(stops_s, "D", "s"),
        ),
        energy_bounds(channels, cards),
        table("PROVENANCE", cards, JSON=(np.frombuffer(observation.provenance().encode(), np.uint8), "B")),
    )
    with file.open("wb") as sink:
        sink.write(primary)
        _write_events(sink, photons, channels, cards, kept=True)
        sink.write(gti)
        _write_events(sink, photons, channels, cards, kept=False)
        sink.write(others)


def fits_provenance(file: Path) -> bytes:
    from astropy.io import fits

    with file.open("rb") as source, fits.open(source) as hdus:
        provenance: Any = hdus["PROVENANCE"]
        return provenance.data["JSON"].tobytes()


def _write_events(
    sink: IO[bytes], photons: PhotonList, channels: Channels, cards: dict[str, Any], kept: bool
) -> None:
    """Astropy writes a table only from memory, so it makes the header, and the rows follow in blocks."""
    count = sum(each.kept if kept else each.photons - each.kept for each in photons.resonators)
    own = {"HDUCLAS1": "EVENTS", "HDUCLAS2": "ACCEPTED" if kept else "REJECTED"}
    columns = {title: (np.empty(0, kind), form, unit) for _, title, kind, form, unit in _COLUMNS}
    header = table(
        "EVENTS" if kept else "FLAGGED", cards | own | channel_cards(channels, 2), **columns
    ).header
    header["NAXIS2"] = count
    sink.write(header.tostring().encode())
    for rows in in_time_order(_events(photons, channels, kept), count, photons.any_good_s, photons.scratch):
        sink.write(rows.astype(_EVENT.newbyteorder(">")).tobytes())
    sink.write(bytes(-count * _EVENT.itemsize % _BLOCK_BYTES))


def _events(photons: PhotonList, channels: Channels, kept: bool) -> Iterator[np.ndarray]:
    for number, _, block in photons.blocks():
        rows, resonator = block[(block["flag"] == 0) == kept], photons.resonators[number]
        others = {"channel": channels.holding(rows["energy_ev"]), "number": number}
        others |= {axis: np.array(getattr(resonator, axis), float) for axis in ("pixel_x", "pixel_y")}
        events = np.empty(len(rows), _EVENT)
        for name, *_ in _COLUMNS:
            events[name] = others[name] if name in others else rows[name]
        yield events


def _resonators(photons: PhotonList, cards: dict[str, Any]) -> Any:
    def texts(field: str) -> tuple[list[str], str]:
        values = [ascii_text(getattr(each, field) or "") for each in photons.resonators]
        return values, f"{max(1, *map(len, values))}A"

    def numbers(field: str, unit: str = "") -> tuple[np.ndarray, str, str]:
        return np.array([getattr(each, field) for each in photons.resonators], float), "D", unit

    return table(
        "RESONATORS",
        cards,
        DET_ID=(np.arange(len(photons.resonators)), "J"),
        NAME=texts("id"),
        STATE=texts("state"),
        X=numbers("pixel_x", "pixel"),
        Y=numbers("pixel_y", "pixel"),
        EXPOSURE=numbers("exposure_s", "s"),
        R=numbers("r"),
        SCALE_ERR=numbers("scale_error"),
        ESTIMATOR=texts("estimator"),
        CAL_DIST=numbers("hours_from_calibration", "h"),
    )
