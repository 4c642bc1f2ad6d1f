"""The `.npz` files of analogreadout: pulse runs, noise runs and sweeps of one or two resonators."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import PureWindowsPath
from typing import Any, Literal

import numpy as np

from ...model.labelling.trigger import find_pulses_in
from ...model.pulses import HC_EV_NM
from ...model.sweep import Sweep
from ..store import Kind
from . import limits
from .arrays import StoredArray, open_npy
from .errors import IncompleteFileError, InputError, quoted
from .pickles import load_object
from .recording import Recording, Request, Source, choose_channel

NAME = "analogreadout"

# By the number of flags: the lasers' wavelengths as mkidcalculator has them, not the switches' labels.
_LASERS_NM = {
    5: (813.7, 916.8, 978.6, 1110.0, 1310.0),
    8: (254.0, 405.9, 663.1, 813.7, 916.8, 978.6, 1120.0, 1310.0),
}
_RATE_2018_HZ = 2e6
_NOISE_RECORD_SAMPLES = 2**16


@dataclass(frozen=True)
class Description:
    """What a file says of itself, without its samples."""

    content: Literal["pulses", "noise", "sweep"]
    frequencies_hz: tuple[float | None, ...]  # of each channel's tone
    sample_rate_hz: float | None
    parameters: dict[str, Any]


def recognises(source: Source, request: Request) -> bool:
    names = set(source.arrays)
    layouts = [{"I_traces", "Q_traces"}, {"freqs", "z"}]
    layouts += [{content, other} for content in ("pulses", "noise") for other in ("freqs", "metadata")]
    return source.container == "npz" and any(layout <= names for layout in layouts)


def describe(source: Source) -> Description:
    arrays = source.arrays
    if not recognises(source, Request()):
        raise InputError("it has none of analogreadout's arrays: pulses, noise, z or I_traces.")
    parameters = _parameters(source)
    rate = _positive(parameters.get("sample_rate"))
    if "I_traces" in arrays:
        content = "noise" if source.path.name.lower().startswith("noise") else "pulses"
        return Description(content, (_hertz(parameters.get("frequency")),), rate or _RATE_2018_HZ, parameters)
    content = "pulses" if "pulses" in arrays else "noise" if "noise" in arrays else "sweep"
    frequencies: list[Any] = [parameters[key] for key in ("frequency1", "frequency2") if key in parameters]
    if "freqs" in arrays:
        tones = _numbers(arrays["freqs"])
        tones = tones.reshape(1 if content == "sweep" and tones.ndim == 1 else len(tones), -1)
        frequencies = _resonances(source, tones) if content == "sweep" else tones[:, 0].tolist()
    frequencies_hz = tuple(map(_hertz, frequencies or [parameters.get("frequency")]))
    return Description(content, frequencies_hz, rate and float(f"{rate * 1e6:.12g}"), parameters)


def read(source: Source, request: Request) -> list[Recording]:
    about = describe(source)
    if about.content == "sweep":
        channels = len(about.frequencies_hz)
        channel = choose_channel(request, channels)
        recording = Recording(f"{NAME} sweep", lambda: iter(()), 0, 0, 2, np.dtype(np.float32), Kind.SWEEP)
    elif "I_traces" in source.arrays:
        channels, channel = 1, choose_channel(request, 1)
        recording = replace(_layout_2018(source), kind=request.kind or Kind(about.content))
    else:
        array = source.arrays["noise"] if about.content == "noise" else _pulse_array(source)
        if len(array.shape) != (4 if about.content == "noise" else 3) or not (
            array.dtype.names or array.dtype.kind == "c"
        ):
            raise InputError(
                f"{array.name} is {array.dtype} with shape {array.shape}, unlike analogreadout's."
            )
        channels = array.shape[0]
        channel = choose_channel(request, channels)
        if about.content == "noise":
            recording = _noise(array, channel)
        else:
            recording = Recording.of_array(NAME, array, (channel,))
            recording = replace(recording, trigger_index=recording.samples // 2)
    frequency_hz = about.frequencies_hz[channel] if channel < len(about.frequencies_hz) else None
    recording = replace(recording, sample_rate_hz=about.sample_rate_hz, frequency_hz=frequency_hz)
    if request.every_record or about.content == "sweep":
        return [recording]
    recording = recording.in_memory()
    if recording.kind is Kind.NOISE or request.kind is Kind.NOISE:
        return [_without_blanks(recording)]
    if not request.lines_ev:
        recording = _with_lasers(recording, about.parameters)
    recording = _without_blanks(recording)
    return _sorted_out(recording, request) if channels > 1 and recording.records else [recording]


def sweep(source: Source, request: Request, tone_hz: float | None) -> Sweep:
    """Without `tone_hz`, the tone is the one that the file gives. The mixer's offset stays, as in records."""
    about = describe(source)
    if about.content != "sweep":
        raise InputError(f"its kind is sweep, but it holds {about.content}.")
    channels = len(about.frequencies_hz)
    channel = choose_channel(request, channels)
    frequencies = _numbers(source.arrays["freqs"]).reshape(channels, -1)[channel]
    z = _numbers(source.arrays["z"], "c").reshape(channels, -1)[channel]
    frequency_hz = np.array([_hertz(each) for each in frequencies.tolist()], np.float64)
    # An aborted sweep ends in zeros.
    return Sweep(
        np.where(z == 0, np.nan, z), frequency_hz, tone_hz or about.frequencies_hz[channel] or math.nan
    )


def _parameters(source: Source) -> dict[str, Any]:
    name = next((name for name in ("metadata", "meta") if name in source.arrays), None)
    metadata = load_object(source.arrays[name]) if name else {}
    parameters = metadata.get("parameters", metadata) if isinstance(metadata, dict) else None
    if not isinstance(parameters, dict):
        raise InputError(f"{name} is not a dictionary of parameters.")
    return parameters


def _positive(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and 0 < value < 1e30 else None


def _hertz(gigahertz: Any) -> float | None:
    value = _positive(gigahertz)
    return value and (value * 1e9 if value < 1e3 else value)


def _numbers(array: StoredArray, kinds: str = "iuf") -> np.ndarray:
    if array.dtype.kind not in kinds or not array.nbytes:
        raise InputError(f"{array.name} is {array.dtype} with shape {array.shape}, unlike analogreadout's.")
    return np.atleast_1d(array.load())


def _resonances(source: Source, frequencies: np.ndarray) -> list[float]:
    """Each channel's bias tone or, if none was chosen, where the sweep moves fastest round its loop."""
    z = _numbers(source.arrays["z"], "c")
    if z.size != frequencies.size or frequencies.shape[1] < 2:
        raise InputError(f"z has shape {z.shape}, and freqs {frequencies.shape}.")
    bias = source.arrays.get("noise_bias")
    usable = bias and bias.dtype.kind == "f" and bias.shape == (3 * len(frequencies),)
    tones = bias.load()[::3].tolist() if bias and usable else [0.0] * len(frequencies)
    found = []
    for tone, swept, points in zip(tones, frequencies, z.reshape(frequencies.shape), strict=True):
        # An aborted sweep ends in zeros.
        speed = np.abs(np.diff(np.nan_to_num(points))) * (points[1:] != 0) * (points[:-1] != 0)
        fastest = int(np.argmax(speed))
        found.append(tone or (float(swept[fastest : fastest + 2].mean()) if speed.any() else math.nan))
    return found


def _pulse_array(source: Source) -> StoredArray:
    array = source.arrays["pulses"]
    if array.dtype.kind not in "SUO" or array.shape:
        return array
    limits.check(array.nbytes, 2**16, "bytes in its side-car's name")
    if array.dtype.hasobject:
        written = str(load_object(array))[:1000]
    else:
        encoding = (
            "utf-8" if array.dtype.kind == "S" else "utf-32-be" if array.dtype.str[0] == ">" else "utf-32-le"
        )
        written = array.load().tobytes().decode(encoding, errors="replace").replace("\0", "")
    # The path is the acquiring PC's. A pair that was renamed together is found too.
    name = PureWindowsPath(written).name
    for path in (source.path.parent / name[:200], source.path.with_suffix(".npy")):
        if path.is_file():
            try:
                return open_npy(path, "pulses")
            except InputError as error:
                raise type(error)(f"its side-car {path.name}: {error}") from None
    raise IncompleteFileError(f"its records are in {quoted(name)}, which is not beside it.")


def _layout_2018(source: Source) -> Recording:
    i, q = source.arrays["I_traces"], source.arrays["Q_traces"]
    if (i.shape, i.dtype) != (q.shape, q.dtype) or len(i.shape) != 2 or i.dtype.kind not in "iuf":
        raise InputError(
            f"I_traces is {i.dtype} with shape {i.shape}, and Q_traces {q.dtype} with {q.shape}."
        )
    first, second = (Recording.of_array(f"{NAME} 2018", array) for array in (i, q))
    blocks = lambda: map(np.dstack, zip(first.blocks(), second.blocks(), strict=True))  # noqa: E731
    return replace(first, blocks=blocks, signals=2)


def _noise(array: StoredArray, channel: int) -> Recording:
    """The integrations on resonance, cut up if they are long."""
    _, tones, integrations, length = array.shape
    if not tones or length < 2:
        raise InputError(f"noise has shape {array.shape}, and so holds no samples.")
    pieces = math.ceil(length / _NOISE_RECORD_SAMPLES)
    samples = length // pieces

    def cut(at: tuple[int, ...]) -> Iterator[np.ndarray]:
        return (block[:, : pieces * samples].reshape(-1, samples) for block in array.blocks((channel, 0)))

    records = StoredArray(array.name, (integrations * pieces, samples), array.dtype, cut)
    return replace(Recording.of_array(NAME, records), kind=Kind.NOISE)


def _with_lasers(recording: Recording, parameters: dict[str, Any]) -> Recording:
    setting = parameters.get("source", parameters.get("laser"))
    values: list[Any] = list(setting) if isinstance(setting, list | tuple) else [setting]
    if not all(isinstance(value, int | float) for value in values) or not any(values):
        return recording
    if len(values) in _LASERS_NM and all(value in (0, 1) for value in values):
        wavelengths_nm = [nm for nm, on in zip(_LASERS_NM[len(values)], values, strict=True) if on]
    elif len(values) == 1 and 50 <= values[0] <= 1e6:
        wavelengths_nm = values
    else:
        raise InputError(
            "its laser setting is neither 5 or 8 flags nor a wavelength. Give wavelength_nm in a manifest."
        )
    return replace(recording, lines_ev=tuple(sorted(HC_EV_NM / nm for nm in wavelengths_nm)))


def _without_blanks(recording: Recording) -> Recording:
    """Without the zeros that an abort leaves, and the events that a trigger stored twice."""
    blank, repeated, seen = [], [], set()
    for block in recording.blocks():
        for record in block:
            digest = hashlib.sha256(record.data).digest()[:16]
            blank.append(not record.any())
            repeated.append(digest in seen and not blank[-1])
            seen.add(digest)
    for count, what in ((sum(blank), "all zeros"), (sum(repeated), "repeats of others")):
        if count:
            recording = recording.noting(f"{count:,} records were {what}, and were left out")
    return recording.select(~(np.array(blank, bool) | np.array(repeated, bool)))


def _sorted_out(recording: Recording, request: Request) -> list[Recording]:
    """Either channel's photon stores a record of both, so this channel's are told from its noise."""
    rate_hz = request.sample_rate_hz or recording.sample_rate_hz
    if rate_hz is None:
        return [recording]  # Ingest refuses it, and says why.
    recording = recording.without_void_records()
    trigger_index = min(request.trigger_index or recording.samples // 2, recording.samples - 1)
    found = [find_pulses_in(block, trigger_index, rate_hz) for block in recording.blocks()]
    at_trigger, anywhere = (np.concatenate(parts) for parts in zip(*found, strict=True))
    pulses = replace(recording, mask=at_trigger).select(anywhere)
    if not anywhere.all():
        pulses = pulses.noting(
            f"{np.sum(~anywhere):,} records hold only noise in this channel, and are kept as noise"
        )
    return [pulses, replace(recording.select(~anywhere), kind=Kind.NOISE, notes=())]
