"""A folder of analogreadout files, which say enough about themselves to need no manifest."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from ..store import Kind
from . import analogreadout
from .errors import InputError
from .formats import naming, open_source
from .manifest import Entry, Listing
from .recording import Request

# A tone is set anew for each run, but stays within about a linewidth.
_SAME_RESONATOR_HZ = 250e3
_ATTENUATIONS = ("attenuation", "total_atten")


def list_folder(folder: Path, known_hz: Mapping[str, float]) -> Listing:
    """An entry for each channel of each pulse file, of its noise file and of its sweep.

    Resonators are told by their tones. One that is not in `known_hz`, by ID, is named after its frequency.
    """
    listing, described, sweeps = Listing(), [], []
    passed_over = 0
    for path in sorted(folder.rglob("*.npz"), key=_time_order):
        file = path.relative_to(folder).as_posix()
        if any(part.startswith(".") for part in file.split("/")):
            continue
        try:
            with naming(file):
                source = open_source(path)
                if analogreadout.recognises(source, Request()):
                    about = analogreadout.describe(source)
                    (sweeps if about.content == "sweep" else described).append((path, file, about))
                else:
                    passed_over += 1
        except InputError as error:
            listing.problems.append(error)

    tones, rates, last_pulses = dict(known_hz), {}, {}
    for path, file, about in sorted(described, key=lambda item: item[2].content != "pulses"):
        names: list[str] = []
        for channel, frequency_hz in enumerate(about.frequencies_hz):
            if frequency_hz is None:
                listing.problems.append(InputError(f"{file}: it gives no frequency. List it in a manifest."))
                break
            name = _nearest(tones, frequency_hz, names) or _new_name(tones, frequency_hz)
            if about.content == "pulses":
                tones.setdefault(name, frequency_hz)
                rates.setdefault(name, about.sample_rate_hz)
                last_pulses[name] = about.parameters, frequency_hz
            # The noise of a sweep is taken at other powers and temperatures than the pulses.
            elif _is_sweep_noise(path) or rates.get(name, 0) != about.sample_rate_hz:
                continue
            names.append(name)
            listing.entries.append(Entry("", name, file, path, Request(channel=channel), None, frequency_hz))
        passed_over += not names
    found = (_sweep_of(name, parameters, hz, sweeps) for name, (parameters, hz) in last_pulses.items())
    swept = [entry for entry in found if entry]
    listing.entries += swept
    passed_over += len(sweeps) - len({entry.path for entry in swept})
    if not (listing.entries or listing.problems):
        raise InputError(
            f"{folder} holds no manifest.csv and no analogreadout pulse files. Other formats need a "
            "manifest, with the columns resonator, file and wavelength_nm."
        )
    if passed_over:
        listing.notes.append(
            f"{passed_over:,} .npz files were passed over: other sweeps, sweeps' noise, or settings."
        )
    return listing


def _sweep_of(
    name: str,
    parameters: Mapping[str, Any],
    tone_hz: float,
    sweeps: Sequence[tuple[Path, str, analogreadout.Description]],
) -> Entry | None:
    """The sweep that a pulse file's parameters name, or else the latest at the same attenuation."""
    named = PureWindowsPath(str(parameters.get("sweep_file"))).name
    for path, file, about in sorted(sweeps, key=lambda item: item[0].name == named)[::-1]:
        same_power = all(str(about.parameters.get(key)) == str(parameters.get(key)) for key in _ATTENUATIONS)
        resonances = {str(channel): each for channel, each in enumerate(about.frequencies_hz) if each}
        if (path.name == named or same_power) and (channel := _nearest(resonances, tone_hz, [])):
            return Entry("", name, file, path, Request(kind=Kind.SWEEP, channel=int(channel)), None, tone_hz)
    return None


def _time_order(path: Path) -> tuple[list[str], Path]:
    """Earlier files name the resonators, so that a later one cannot change a name."""
    return re.findall(r"\d{6}_\d{6}$", path.stem), path


def _is_sweep_noise(path: Path) -> bool:
    beside = path.with_name(path.name.replace("noise", "sweep", 1))
    return bool(re.fullmatch(r"noise(_\d+){6}", path.stem)) or (beside != path and beside.exists())


def _nearest(tones: Mapping[str, float], frequency_hz: float, taken: list[str]) -> str | None:
    distances = ((abs(tone_hz - frequency_hz), name) for name, tone_hz in tones.items() if name not in taken)
    distance_hz, name = min(distances, default=(0, None))
    return name if distance_hz <= _SAME_RESONATOR_HZ else None


def _new_name(tones: Mapping[str, float], frequency_hz: float) -> str:
    name = f"{frequency_hz / 1e6:.1f}MHz"
    while name in tones:
        name += "b"
    return name
