"""Reading, checking and labelling the files of a manifest, before anything is stored."""

import hashlib
import math
import os
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ...model.labelling.heights import HeightFilters
from ...model.labelling.spectrum import Spectrum
from ...model.sweep import Loop, Sweep
from ..catalog.laser_sets import Span, span_columns
from ..readers.dates import span_unix_s
from ..readers.errors import IncompleteFileError, InputError
from ..readers.formats import naming, read_file
from ..readers.manifest import Entry
from ..readers.recording import NO_SAMPLE_RATE, Recording, first_wild_sample
from ..readers.sweeps import read_sweep
from ..store import Kind, Labels, RunRef
from ..store.runs import TracesChecksum, run_checksum

_MOST_THREADS = 4
_TEMPLATE_SAMPLES = 2**21
_HOW_TO_TELL = (
    "; `ingest --dry-run` shows the spectrum with its peaks numbered, and a manifest column `peaks` says "
    "which of them are the lines"
)


@dataclass(frozen=True)
class Examined:
    """A run that is fit to be stored."""

    entry: Entry
    recording: Recording
    sample_rate_hz: float
    energy_ev: np.ndarray
    mask: np.ndarray
    lines_ev: tuple[float, ...]
    labels: Labels
    labels_detail: str
    traces_checksum: str
    checksum: str
    spectrum: Spectrum | None = None  # of a mixed run
    loop: Loop | None = None  # of a sweep

    @property
    def span(self) -> Span | None:
        return Span(*span) if (span := span_unix_s(self.recording)) else None

    def ref(self, path: str = "", first_record: int = 0) -> RunRef:
        """`path` and `first_record` say where it is stored."""
        readout = self.entry.request.readout
        return RunRef(
            kind=self.recording.kind,
            checksum=self.checksum,
            path=path,
            first_record=first_record,
            records=self.recording.records,
            samples=self.recording.samples,
            signals=self.recording.signals,
            sample_rate_hz=self.sample_rate_hz,
            trigger_index=self.recording.trigger_index,
            labels=self.labels,
            labels_detail=self.labels_detail,
            source=self.entry.file,
            loop=self.loop,
            source_format=self.recording.format,
            rotation_rad=readout.rotation_rad,
            centre_i=None if readout.centre is None else readout.centre.real,
            centre_q=None if readout.centre is None else readout.centre.imag,
            **span_columns(self.span),
        )

    def blocks(self) -> Iterator[np.ndarray]:
        """The samples that were examined. A run too large to keep is read again, and checked again."""
        if self.recording.fits_in_memory:
            yield from self.recording.blocks()
            return
        checksum = TracesChecksum()
        with naming(place_of(self.entry)):
            for block in self.recording.blocks():
                checksum.add(block)
                yield block
            if checksum.hexdigest() != self.traces_checksum:
                raise IncompleteFileError("it changed while it was being read. Try again later.")


@dataclass(frozen=True)
class Findings:
    """What one entry's file turned out to hold."""

    runs: list[Examined]
    frequency_hz: float | None
    notes: tuple[str, ...]  # why there is no run


def place_of(entry: Entry) -> str:
    return f"{entry.place}: {entry.file}" if entry.place else entry.file


def examine_all(entries: Sequence[Entry]) -> Generator[Findings | InputError]:
    """Each entry's runs or its problem, in order. Threads read a few files ahead."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    ahead: deque[Future[Findings | InputError]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for entry in entries:
            ahead.append(pool.submit(_examine_entry, entry))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def _examine_entry(entry: Entry) -> Findings | InputError:
    try:
        with naming(place_of(entry)):
            recordings = [] if entry.request.kind is Kind.SWEEP else read_file(entry.path, entry.request)
            if all(recording.kind is Kind.SWEEP for recording in recordings):
                return _examine_sweep(entry)
            # A run without pulses says something about its resonator. One without noise does not.
            runs = [examine(entry, r.in_memory()) for r in recordings if r.records or r.kind is Kind.PULSES]
    except InputError as error:
        return error.with_traceback(None)
    notes = () if runs else recordings[0].notes or ("it holds no records",)
    return Findings(runs, recordings[0].frequency_hz, notes)


def fit_sweep(sweep: Sweep) -> Loop | str:
    """Its loop, or why it has none."""
    swept_hz, tone_hz = sweep.frequency_hz[np.isfinite(sweep.frequency_hz)], sweep.tone_hz
    if len(swept_hz) and (tone_hz <= swept_hz.min() or tone_hz >= swept_hz.max()):
        swept = f"{swept_hz.min():.9g} to {swept_hz.max():.9g} Hz"
        return f"the sweep, of {swept}, misses the tone at {tone_hz:.9g} Hz"
    return sweep.fit() or "the sweep shows no clear resonance at the tone"


def _examine_sweep(entry: Entry) -> Findings:
    """A sweep is optional, so one that shows no resonance is passed over with a note."""
    file = read_sweep(entry.path, entry.request, entry.frequency_hz)
    sweep, tone_hz = file.sweep, file.sweep.tone_hz if math.isfinite(file.sweep.tone_hz) else None
    if isinstance(loop := fit_sweep(sweep), str):
        return Findings([], tone_hz, (f"{loop}, and is not used",))
    samples = _digest(sweep.samples.astype("<c16").tobytes(), sweep.frequency_hz.astype("<f8").tobytes())
    recording = Recording(
        file.format,
        lambda: iter(()),
        0,
        0,
        2,
        np.dtype(np.float64),
        Kind.SWEEP,
        start_unix_s=file.start_unix_s,
    )
    unlabelled = np.empty(0), np.empty(0, bool), (), Labels.NONE, ""
    checksum = _digest(f"{samples} {tone_hz!r}".encode())
    return Findings([Examined(entry, recording, 0.0, *unlabelled, samples, checksum, loop=loop)], tone_hz, ())


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def examine(entry: Entry, recording: Recording, mended: bool = False) -> Examined:
    if (rate_hz := recording.sample_rate_hz) is None:
        raise InputError(NO_SAMPLE_RATE)
    checksum, records = TracesChecksum(), 0
    for block in recording.blocks():
        if first_wild_sample(block):
            if mended:
                raise IncompleteFileError("it changed while it was being read. Try again later.")
            return examine(entry, recording.without_void_records().in_memory(), mended=True)
        checksum.add(block)
        records += len(block)
    if records != recording.records:
        raise IncompleteFileError("it changed while it was being read. Try again later.")

    # Runs without records have no samples to tell them apart.
    identity = ascii((entry.file, recording.lines_ev, recording.start_unix_s))
    traces = checksum.hexdigest() if records else _digest(identity.encode())
    mask = np.ones(records, bool) if recording.mask is None else recording.mask
    peaks, spectrum = entry.request.peaks, None
    if recording.kind is Kind.PULSES and records and (len(recording.lines_ev) > 1 or peaks):
        energy_ev, labels, detail, spectrum = _label_mixed(recording, mask, peaks)
    else:
        energy_ev, labels, detail = _label(recording)
    lines_ev = recording.lines_ev or tuple(np.unique(energy_ev[np.isfinite(energy_ev)]).tolist())
    whole = run_checksum(traces, recording.kind, rate_hz, recording.trigger_index, energy_ev, mask)
    return Examined(
        entry, recording, rate_hz, energy_ev, mask, lines_ev, labels, detail, traces, whole, spectrum
    )


def _label(recording: Recording) -> tuple[np.ndarray, Labels, str]:
    unknown = np.full(recording.records, np.nan)
    if recording.kind is Kind.NOISE:
        return unknown, Labels.NONE, ""
    if len(recording.lines_ev) == 1:
        return np.full(recording.records, recording.lines_ev[0]), Labels.GIVEN, ""
    if recording.energy_ev is not None and np.isfinite(recording.energy_ev).any():
        return recording.energy_ev, Labels.GIVEN, ""
    advice = "its energies are not known, so it cannot be calibrated on; give its wavelength_nm in a manifest"
    return unknown, Labels.NONE, advice if recording.records else ""


def _label_mixed(
    recording: Recording, mask: np.ndarray, peaks: tuple[int, ...]
) -> tuple[np.ndarray, Labels, str, Spectrum | None]:
    from ...model.labelling.assignment import Unresolved, label_heights  # SciPy is slow to import.

    lines = len(recording.lines_ev)
    if peaks and len(peaks) != lines:
        raise InputError(
            f"peaks names {len(peaks)} peaks for {lines} lines. Give one for each, and list no dark line."
        )
    energy_ev = np.full(recording.records, np.nan)
    sample = np.zeros_like(mask)
    sample[np.flatnonzero(mask)[:: math.ceil(recording.records * recording.samples / _TEMPLATE_SAMPLES)]] = (
        True
    )
    traces = list(recording.select(sample).blocks())
    height_filter = HeightFilters.fit(np.concatenate(traces), recording.trigger_index) if traces else None
    if height_filter is None:
        return energy_ev, Labels.UNRESOLVED, "the records show no pulse", None
    heights = np.concatenate([height_filter.heights(block) for block in recording.select(mask).blocks()])
    result = label_heights(heights, recording.lines_ev, peaks)
    if isinstance(result, Unresolved):
        if peaks:
            raise InputError(f"{result.reason}. To see it, empty that cell and ingest with --dry-run.")
        could_tell = result.spectrum and len(result.spectrum.peaks) > 1
        return (
            energy_ev,
            Labels.UNRESOLVED,
            result.reason + (_HOW_TO_TELL if could_tell else ""),
            result.spectrum,
        )
    energy_ev[mask] = result.energy_ev
    how = "taken from the peaks named" if peaks else "inferred"
    detail = f"labels {how} for {np.isfinite(energy_ev).sum():,} of {recording.records:,} records"
    if result.other_peaks:
        detail += f"; peaks that are not on the list: {result.other_peaks}"
    return energy_ev, Labels.INFERRED, detail, result.spectrum
