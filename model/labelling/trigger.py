"""Finding pulses in continuous data, with no template and no knowledge of their sign or direction.

The statistic is a step: the mean of the next w samples less the mean of the 4w before. It is measured in
units of its own noise, whitened between I and Q and estimated afresh in every segment of the stream, so it
follows a noise level that drifts and ignores a baseline that wanders.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ..robust import median_and_sigma

THRESHOLD_SIGMAS = 6.5  # Gaussian noise in two signals passes it about once in 10**9 samples
HOLD_OFF_WIDTHS = 12

_STEP_S = 4e-6
_WIDER = 4  # a second step this much wider finds weak and slow pulses
_SEGMENT = 2**16
_AT_TRIGGER_SIGMAS = 5.0


def step_width(sample_rate_hz: float) -> int:
    return int(np.clip(round(_STEP_S * sample_rate_hz), 2, 64))


def find_steps(blocks: Iterable[np.ndarray], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The sample at which each pulse rises fastest, and its step in σ. `blocks` may be cut anywhere."""
    hold_off = HOLD_OFF_WIDTHS * width
    margin = 4 * _WIDER * width + hold_off
    onsets, sigmas, armed_at = [], [], 0
    for start, segment, last in segments(blocks, overlap=2 * margin):
        if len(segment) <= 2 * margin:
            continue
        narrow, wide = (_rise(segment[np.newaxis], w)[0] for w in (width, _WIDER * width))
        over = np.flatnonzero(np.maximum(narrow, wide) > THRESHOLD_SIGMAS)
        over = over[(over >= (margin if start else 0)) & (over < len(segment) - (0 if last else margin))]
        while (index := np.searchsorted(over, armed_at - start)) < len(over):
            # The wide step sees a pulse coming. Timing by the narrow one's peak does not depend on height.
            first = int(over[index])
            rising = slice(first, first + (_WIDER + 2) * width)
            onsets.append(start + first + int(np.argmax(narrow[rising])))
            sigmas.append(max(narrow[rising].max(), wide[rising].max()))
            armed_at = onsets[-1] + hold_off
    return np.array(onsets, np.int64), np.array(sigmas)


def quiet_starts(onsets: np.ndarray, length: int, samples: int, recovery: int, most: int) -> np.ndarray:
    """Where noise records of `samples` can start, `recovery` after a pulse and clear of the next.

    Of more than `most`, an even selection over the stream of `length` samples.
    """
    firsts = np.concatenate([[0], onsets + recovery])
    stops = np.concatenate([onsets - recovery // 8, [length]])
    counts = np.maximum(stops - firsts, 0) // samples
    ends = np.cumsum(counts)
    kept = min(int(ends[-1]), most)
    chosen = np.arange(kept) * ends[-1] // max(kept, 1)
    gap = np.searchsorted(ends, chosen, side="right")
    return firsts[gap] + samples * (chosen - ends[gap] + counts[gap])


def cut_records(blocks: Iterable[np.ndarray], starts: np.ndarray, samples: int) -> Iterator[np.ndarray]:
    """Blocks of the records that begin at the ascending `starts`, which may overlap."""
    done, at_once = 0, max(1, 8 * _SEGMENT // samples)
    for start, segment, _ in segments(blocks, overlap=samples):
        within = int(np.searchsorted(starts, start + len(segment) - samples, side="right"))
        for first in range(done, within, at_once):
            offsets = starts[first : min(first + at_once, within)] - start
            yield segment[offsets[:, np.newaxis] + np.arange(samples)]
        if (done := within) == len(starts):
            return


def find_pulses_in(
    records: np.ndarray, trigger_index: int, sample_rate_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """For records that another channel may have triggered: is there a pulse at the trigger, and anywhere?"""
    width = min(step_width(sample_rate_hz), trigger_index // (8 * _WIDER))
    if not width:
        return np.ones(len(records), bool), np.ones(len(records), bool)
    rise = np.maximum(*(_rise(records, w) for w in (width, _WIDER * width)))
    near = rise[:, max(0, trigger_index - _WIDER * width) : trigger_index + _WIDER * width]
    at_trigger = near.max(axis=1) > _AT_TRIGGER_SIGMAS
    return at_trigger, at_trigger | (rise.max(axis=1) > THRESHOLD_SIGMAS)


def _rise(records: np.ndarray, width: int) -> np.ndarray:
    """(records, samples): the step at each sample in σ, or 0 where it leads back to the quiescent point."""
    behind, samples = 4 * width, records.shape[1]
    rise = np.zeros(records.shape[:2])
    if samples < behind + width:
        return rise
    values = np.moveaxis(records, 2, 0).astype(np.float64, order="C")  # (signals, records, samples)
    values -= np.median(values[..., ::4], axis=2, keepdims=True)
    sums = np.concatenate([np.zeros_like(values[..., :1]), values.cumsum(axis=2)], axis=2)
    here = sums[..., behind : samples + 1 - width]
    before = (here - sums[..., : samples + 1 - width - behind]) / behind
    after = (sums[..., behind + width :] - here) / width
    # Without a floor, a stream that is constant but for rounding would trigger on its last bit.
    floor = 0.3 / np.sqrt(width) if records.dtype.kind in "iu" else 1e-6 * np.abs(values).max() + 1e-300
    whiten = _whitening((after - before)[..., ::width].reshape(len(values), -1), floor)
    step, middle = np.tensordot(whiten, after - before, 1), np.tensordot(whiten, after + before, 1)
    # |after|² - |before|² = step · middle
    rise[:, behind : samples + 1 - width] = np.sqrt((step**2).sum(0)) * ((step * middle).sum(0) > 0)
    return rise


def _whitening(steps: np.ndarray, floor: float) -> np.ndarray:
    """The matrix that gives the noise in `steps` (signals, n) unit variance, whatever pulses are there."""
    calm = np.ones(steps.shape[1], bool)
    for signal in steps:
        calm &= np.abs(signal) <= 4 * median_and_sigma(signal)[1] + floor
    axes = np.linalg.eigh(steps[:, calm] @ steps[:, calm].T)[1].T
    return np.array([axis / max(median_and_sigma(axis @ steps)[1], floor) for axis in axes])


def segments(
    blocks: Iterable[np.ndarray], overlap: int, stride: int = _SEGMENT
) -> Iterator[tuple[int, np.ndarray, bool]]:
    """Each segment's first sample, its samples and whether it is the last, however the blocks are cut."""
    start, held, count = 0, [], 0
    stride = max(stride, overlap)
    for block in blocks:
        held.append(block)
        count += len(block)
        # A short remainder stays with the segment before it, as it could not measure its own noise.
        if count >= 2 * stride + overlap:
            joined = np.concatenate(held)
            while len(joined) >= 2 * stride + overlap:
                yield start, joined[: stride + overlap], False
                start, joined = start + stride, joined[stride:]
            held, count = [joined], len(joined)
    if count:
        yield start, np.concatenate(held), True
