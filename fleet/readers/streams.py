"""From one channel's continuous data to pulse records and noise records."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...model.front_end.geometry import measure_timing
from ...model.labelling import trigger
from ...model.labelling.fitted_trigger import Found, find_pulses
from ...model.pulses import Pulses
from ...model.readout.low_pass import is_capture
from ..store import Kind
from . import limits
from .errors import InputError
from .gen3 import is_gen3
from .recording import NO_SAMPLE_RATE, Blocks, Recording, Request, Stream, first_wild_sample

_RECORD_SAMPLES = (512, 16_384)
_RECORD_DECAYS = 8
_DARK_RECORD_SAMPLES = 4096  # long, as noise records can be cut down to any pulse record but not joined
_MOST_NOISE_SAMPLES = 2**21
_SURVEYED_PULSES = 64
_MOST_MISSING = 0.01  # of the samples


def cut_stream(whole: Stream, request: Request) -> list[Recording]:
    """The pulses and then the noise between them; only the noise, of a stream that is said to be dark."""
    stream, length, signals, dtype = whole.blocks, whole.samples, whole.signals, whole.dtype
    if (rate_hz := whole.sample_rate_hz) is None:
        raise InputError(NO_SAMPLE_RATE)
    if length * signals * dtype.itemsize <= 4 * limits.BLOCK_BYTES:
        held = list(stream())
        stream = lambda: iter(held)  # noqa: E731
    mended = lambda: _mended(stream(), length)  # noqa: E731
    pulses = find_pulses(mended, length, rate_hz)
    onsets, samples = pulses.onsets, request.record_samples
    if samples is None:
        samples = _record_samples(mended, pulses, length, rate_hz)
        if is_gen3(whole.format) and is_capture(rate_hz, signals):  # The board's low-pass will halve them.
            samples = max(samples, 2 * _RECORD_SAMPLES[0])
    if not 16 <= samples <= 2**16:
        raise InputError(f"record_samples is {samples}, but must be from 16 to {2**16:,}.")
    found = f"{len(onsets):,} pulses found in {length / rate_hz:.3g} s"

    def records(kind: Kind, starts: np.ndarray, samples: int) -> Recording:
        blocks = lambda: trigger.cut_records(stream(), starts, samples)  # noqa: E731
        recording = Recording(whole.format, blocks, len(starts), samples, signals, dtype, kind, rate_hz)
        return replace(recording, frequency_hz=whole.frequency_hz, start_unix_s=whole.start_unix_s)

    def noise(noise_samples: int) -> Recording:
        most = _MOST_NOISE_SAMPLES // noise_samples
        return records(
            Kind.NOISE, trigger.quiet_starts(onsets, length, noise_samples, samples, most), noise_samples
        )

    if whole.kind is Kind.NOISE and not request.every_record:
        dark_samples = request.record_samples or max(samples, min(_DARK_RECORD_SAMPLES, length // 16))
        return [noise(dark_samples).noting(f"{found}, and left out of the noise")]
    before = samples // 4 if request.trigger_index is None else request.trigger_index
    starts = onsets[(onsets >= before) & (onsets - before + samples <= length)] - before
    if len(starts) < len(onsets):
        found += f", {len(onsets) - len(starts)} of them too near an end to keep"
    kept = replace(
        records(Kind.PULSES, starts, samples), trigger_index=before, time_s=(starts + before) / rate_hz
    )
    return [kept.noting(found), noise(samples)]


def _mended(blocks: Iterator[np.ndarray], length: int) -> Iterator[np.ndarray]:
    """For the trigger, with a few NaN samples filled in. The records keep theirs, and are left out later."""
    start = missing = 0
    for block in blocks:
        if wild := first_wild_sample(block):
            void = np.asarray(~np.isfinite(block).all(axis=1))
            missing += int(void.sum())
            if missing > _MOST_MISSING * length or first_wild_sample(block[~void]):
                raise InputError(f"sample {start + wild[0]:,} is {block[wild]}. The stream is damaged.")
            block = np.where(void[:, np.newaxis], 0 if void.all() else np.median(block[~void], axis=0), block)
        start += len(block)
        yield block


def _record_samples(stream: Blocks, pulses: Found, length: int, rate_hz: float) -> int:
    """A power of two that holds the mean pulse."""
    shortest, longest = _RECORD_SAMPLES
    before, samples, onsets = shortest // 4, min(longest // 4, length // 4), pulses.onsets
    starts = onsets[(onsets >= before) & (onsets - before + samples <= length)][:_SURVEYED_PULSES] - before
    if pulses.faint:  # Noise would cut their mean short.
        decay = pulses.faint.decay_samples
    elif len(starts) < 2 or samples < shortest:
        return shortest
    else:
        traces = np.concatenate(list(trigger.cut_records(stream(), starts, samples)))
        timing = measure_timing(Pulses(traces, np.zeros(len(traces)), np.zeros(len(traces)), rate_hz, before))
        decay = timing.decay_samples if timing else 1
    return int(np.clip(2 ** np.ceil(np.log2(_RECORD_DECAYS * decay)), shortest, longest))
