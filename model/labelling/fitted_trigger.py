"""A stream's trigger, fitted to the pulses that the step trigger has found in it.

A step of a few microseconds misses faint, slow pulses, and fires several times on a slow rise. So the mean of
the first pulses is fitted as a·(e^(-t/τ) - e^(-t/τ_r)). Its rise sets the hold-off. If the pulses are faint,
the stream is searched again with their matched filter, w ∝ C⁻¹s for the shape s and the noise's covariance C.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..robust import median_and_sigma
from . import trigger
from .heights import quiet_whitening

Samples = Callable[[], Iterable[np.ndarray]]  # yields (some samples, signals); may be called again

MATCHED_SIGMAS = 5.5  # one-sided. At 5, white noise passes it once in 10**7 samples, for a decay of 20.

_FAINT_SIGMAS = 9.0  # where a quarter of the steps are below this, others have been missed
_FEWEST, _SURVEYED = 2, 64  # pulses
_COARSER = (16, 256)  # samples to a bin, when slower pulses are sought
_SURVEY_WIDTHS = 512  # step widths that the mean pulse is followed for
_BINS_PER_DECAY = 12
_DECAYS_BEFORE, _DECAYS_AFTER = 4, 4
_NOISE_BINS = 2**14


@dataclass(frozen=True)
class Shape:
    direction: np.ndarray  # (signals,)
    decay_samples: float
    rise_samples: float

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        after = np.maximum(samples, 0)
        return np.exp(-after / self.decay_samples) - np.exp(-after / self.rise_samples)


@dataclass(frozen=True)
class Found:
    onsets: np.ndarray
    faint: Shape | None = None  # of the pulses, if it took their matched filter to find them


def find_pulses(stream: Samples, length: int, sample_rate_hz: float) -> Found:
    """The sample at which each pulse rises, in a stream of `length` samples."""
    width = trigger.step_width(sample_rate_hz)
    onsets, sigmas = trigger.find_steps(stream(), width)
    seeds, scale = onsets, 1
    faint = not len(onsets) or np.quantile(sigmas, 0.25) < _FAINT_SIGMAS
    for size in _COARSER if faint and len(onsets) < _SURVEYED // 4 else ():
        slower, _ = trigger.find_steps(_binned(stream(), size), width)
        if len(slower) > len(seeds):
            seeds, scale = slower * size, size
    shape = _fit_shape(stream, length, seeds, width * scale)
    if shape is None:
        return Found(onsets)
    if 3 * shape.rise_samples > trigger.HOLD_OFF_WIDTHS * width:
        onsets = _held_off(onsets, 3 * shape.rise_samples)
    if not faint or length < 64 * shape.decay_samples:
        return Found(onsets)
    matched = _matched(stream, shape)
    if not len(matched):
        return Found(onsets)
    # The filter times a faint pulse better than the step does, but takes two close ones for one.
    twins = _nearest(onsets, matched) if len(onsets) else np.empty(0, int)
    twins = twins[np.abs(onsets[twins] - matched[: len(twins)]) < shape.decay_samples]
    return Found(np.union1d(matched, np.delete(onsets, twins)), shape)


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, the index of the nearest in `ascending`."""
    return np.searchsorted((ascending[1:] + ascending[:-1]) / 2, values)


def _held_off(onsets: np.ndarray, hold_off: float) -> np.ndarray:
    kept = onsets[:1].tolist()
    for onset in onsets[1:].tolist():
        if onset - kept[-1] > hold_off:
            kept.append(onset)
    return np.array(kept, np.int64)


def _binned(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    rest = None
    for block in blocks:
        joined = block if rest is None else np.concatenate([rest, block])
        whole = len(joined) // size * size
        rest = joined[whole:]
        if whole:
            yield np.add.reduceat(joined[:whole], np.arange(0, whole, size), dtype=np.float64) / size


def _fit_shape(stream: Samples, length: int, onsets: np.ndarray, width: int) -> Shape | None:
    """By least squares over a grid of the two times and of the start. None without pulses enough."""
    after = min(_SURVEY_WIDTHS * width, length // 8, 2**15)
    before = after // 4
    # Of the triggers on one slow rise, only the first marks the start.
    onsets = onsets[np.diff(onsets, prepend=-length) > 2 * trigger.HOLD_OFF_WIDTHS * width]
    starts = onsets[(onsets >= before) & (onsets + after <= length)][:_SURVEYED] - before
    if len(starts) < _FEWEST or after < 16 * width:
        return None
    records = np.concatenate(list(trigger.cut_records(stream(), starts, before + after))).astype(np.float32)
    records -= np.median(records[:, : before // 2], axis=1, keepdims=True)
    # The median is deaf to other pulses in the records.
    mean = next(_binned([np.median(records, axis=0) if len(starts) > 8 else records.mean(axis=0)], width))
    mean -= mean.mean(axis=0)
    times = (np.arange(len(mean)) + 0.5) * width - before
    best, most = None, 0.0
    for decay in np.geomspace(width, after, 28):
        for rise in decay * np.array([0.01, 0.04, 0.1, 0.2, 0.4]):
            shifts = -np.array([0, 0.3, 0.7, 1.5])[:, np.newaxis] * max(rise, width)
            shapes = Shape(np.empty(0), decay, rise)(times - shifts)
            shapes -= shapes.mean(axis=1, keepdims=True)
            amplitudes = shapes @ mean / np.linalg.norm(shapes, axis=1, keepdims=True)
            explained = (amplitudes**2).sum(axis=1)
            if explained.max() > most:
                most, best = explained.max(), Shape(amplitudes[np.argmax(explained)], decay, rise)
    return best


def _weights(stream: Samples, shape: Shape) -> tuple[np.ndarray, int]:
    """The matched filter (samples, signals), which is blind to an offset, and where its pulse is half up."""
    size = max(1, round(shape.decay_samples / _BINS_PER_DECAY))
    before = round(_DECAYS_BEFORE * shape.decay_samples / size)
    bins = before + round(_DECAYS_AFTER * shape.decay_samples / size)
    parts: list[np.ndarray] = []
    for part in _binned(stream(), size):
        parts.append(part[:_NOISE_BINS])
        if sum(map(len, parts)) >= _NOISE_BINS:
            break
    noise, signals = np.concatenate(parts), len(shape.direction)
    noise = noise[: len(noise) // bins * bins].reshape(-1, bins, signals)
    whiten = quiet_whitening(noise - noise.mean(axis=1, keepdims=True), bins)
    pulse = shape(np.arange(-before * size, (bins - before) * size) + 0.5).reshape(bins, size).mean(axis=1)
    columns = np.column_stack([np.outer(pulse, shape.direction).ravel(), np.tile(np.eye(signals), (bins, 1))])
    weights = (np.linalg.pinv(whiten @ columns)[0] @ whiten).reshape(bins, signals)
    rising = shape(np.arange(shape.decay_samples) + 0.5)
    return np.repeat(weights, size, axis=0), before * size + int(np.argmax(rising > rising.max() / 2))


def _matched(stream: Samples, shape: Shape) -> np.ndarray:
    weights, lead = _weights(stream, shape)
    reach, found = len(weights), []
    # σ is measured in each segment, which must hold many decay times for that.
    stride = int(np.clip(2048 * shape.decay_samples, 2**16, 2**20))
    for start, segment, last in trigger.segments(stream(), 3 * reach, stride):
        size = 1 << (len(segment) - 1).bit_length()
        spectrum = np.fft.rfft(segment - segment.mean(axis=0, dtype=np.float64), size, axis=0)
        spectrum *= np.fft.rfft(weights, size, axis=0).conj()
        output = np.fft.irfft(spectrum.sum(axis=1), size)[: len(segment) - reach + 1]
        median, sigma = median_and_sigma(output[:: max(1, round(shape.decay_samples / 8))])
        if sigma > 0:
            summits = _summits((output - median) / sigma, shape.decay_samples, reach)
            own = (summits >= (reach if start else 0)) & (last | (summits < len(segment) - 2 * reach))
            found.append(start + lead + summits[own])
    return np.concatenate([np.empty(0, np.int64), *found])


def _summits(sigmas: np.ndarray, decay: float, reach: int) -> np.ndarray:
    """Those over the threshold once the skirts of higher ones are allowed for."""
    left, found = sigmas.copy(), []
    skirt = np.exp(-np.abs(np.arange(-reach, reach + 1)) / (1.5 * decay))
    over = np.flatnonzero(sigmas > MATCHED_SIGMAS)
    for index in over[np.argsort(-sigmas[over])].tolist():
        if left[index] > MATCHED_SIGMAS:
            found.append(index)
            first, stop = max(index - reach, 0), min(index + reach + 1, len(left))
            left[first:stop] -= sigmas[index] * skirt[first - index + reach : stop - index + reach]
    return np.sort(np.array(found, np.int64))
