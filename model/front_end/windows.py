"""From raw records to the windows that the network reads: the paper's preprocessing steps 3 and 5 to 7."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from ..jit import cached_jit
from ..signals import as_floats, copy_signals
from .geometry import Geometry


@dataclass(frozen=True)
class Windows:
    """What the front end makes of some records."""

    samples: np.ndarray  # (records, window, 2) float32
    baseline: np.ndarray  # (records,) complex, in the records' units
    baseline_rms: np.ndarray  # (records,) scatter of the baseline samples, in the windows' units
    flat_top: np.ndarray  # (records,) longest stay of a signal at its extreme, in native samples

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))


@dataclass(frozen=True)
class FrontEnd:
    """window = gain · decimate(z - level) + offset, where z = I + iQ and Q = 0 for one signal.

    level = quiescent + trust · (baseline - quiescent). A long baseline is trusted fully. A short one is
    mostly noise, and subtracting all of it would put that noise into every sample.
    """

    geometry: Geometry
    trigger_index: int
    signals: int
    gain: complex = 1
    offset: complex = 0
    quiescent: complex = 0
    trust: float = 1.0

    @classmethod
    def fit(
        cls,
        traces: np.ndarray,
        geometry: Geometry,
        trigger_index: int,
        coordinates: Literal["canonical", "paper"],
    ) -> Self:
        """Canonical coordinates put the mean pulse's peak at 1; the paper's put the baseline at radius 1."""
        return cls.fit_and_apply(traces, geometry, trigger_index, coordinates)[0]

    @classmethod
    def fit_and_apply(
        cls,
        traces: np.ndarray,
        geometry: Geometry,
        trigger_index: int,
        coordinates: Literal["canonical", "paper"],
    ) -> tuple[Self, Windows]:
        signals = traces.shape[2]
        plain = cls(geometry, trigger_index, signals)._unscaled(traces)
        mean = plain.samples.mean(axis=0, dtype=np.float64) @ [1, 1j]
        peak = mean[np.argmax(np.abs(mean))]
        if coordinates == "canonical":
            gain, offset = 1 / peak, 0j
        else:
            quiescent = complex(
                *(_clipped_mean(part(plain.baseline).copy())[0] for part in (np.real, np.imag))
            )
            # Records that are already centred have no radius to divide by.
            radius = max(abs(quiescent), abs(peak) / 2)
            gain, offset = 1 / radius, quiescent / radius
        # Rounded as the firmware image stores them.
        fitted = cls(
            geometry, trigger_index, signals, complex(np.complex64(gain)), complex(np.complex64(offset))
        )
        return fitted, fitted._scaled(plain)

    @property
    def baseline(self) -> slice:
        """The samples of a record that give its baseline."""
        stop = self.trigger_index - self.geometry.baseline_gap
        return slice(stop - self.geometry.baseline_samples, stop)

    def span(self, traces: np.ndarray) -> np.ndarray:
        """The samples of each record that the front end reads."""
        start, stop = self.trigger_index - self.geometry.before, self.trigger_index + self.geometry.after
        if traces.ndim != 3 or traces.shape[2] != self.signals:
            raise ValueError(
                f"the records have shape {traces.shape}; expected (records, samples, {self.signals})"
            )
        if traces.shape[1] < stop:
            raise ValueError(
                f"the records have {traces.shape[1]} samples; this model reads {stop}, "
                f"with the pulse starting at sample {self.trigger_index}"
            )
        return traces[:, start:stop]

    def apply(self, traces: np.ndarray) -> Windows:
        return self._scaled(self._unscaled(traces))

    def _unscaled(self, traces: np.ndarray) -> Windows:
        geometry, samples = self.geometry, self.span(traces).shape[1]
        if self.trigger_index < geometry.before:
            raise ValueError(f"this model reads {geometry.before} samples before the pulse")
        start = self.trigger_index - geometry.before
        filtered, baseline, variance, flat_top = _filter_records(
            *as_floats(traces, start, start + samples),
            samples,
            geometry.taps,
            geometry.decimation,
            geometry.window,
            geometry.before - geometry.window_start,
            geometry.before - geometry.baseline_gap - geometry.baseline_samples,
            geometry.baseline_samples,
        )
        return Windows(filtered, baseline @ [1, 1j], np.sqrt(variance), flat_top)

    def _scaled(self, windows: Windows) -> Windows:
        """The samples are changed in place."""
        z = windows.samples.view(np.complex64)
        if self.trust != 1:
            z += ((1 - self.trust) * (windows.baseline - self.quiescent)).astype(np.complex64)[:, None, None]
        z *= np.complex64(self.gain)
        z += np.complex64(self.offset)
        return replace(windows, baseline_rms=abs(self.gain) * windows.baseline_rms)


@cached_jit(fastmath={"reassoc", "contract"})
def _clipped_mean(values: np.ndarray) -> tuple[float, float]:
    """The mean of the values within 3σ of the plain mean, and the plain variance."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    mean = total / len(values)
    squares = 0.0
    for i in range(len(values)):
        squares += (values[i] - mean) ** 2
    variance = squares / len(values)
    total, count = 0.0, 0.0
    for i in range(len(values)):
        near = 1.0 if (values[i] - mean) ** 2 <= 9 * variance else 0.0
        total += near * values[i]
        count += near
    return total / max(count, 1.0), variance


@cached_jit()
def _longest_stay_at_extreme(values: np.ndarray) -> int:
    # The size of a float is in the order of its bits, and integers can be compared many at a time.
    bits, largest, count = values.view(np.int32), np.int32(0), np.int32(0)
    for i in range(len(bits)):
        largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
    for i in range(len(bits)):
        count = np.int32(count + (np.int32(bits[i] & 0x7FFFFFFF) == largest))
    if count == 1 < len(values):
        return 1
    low = high = values[0]
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
    farthest = low if abs(low) > abs(high) else high
    longest = stay = 0
    for i in range(len(values)):
        stay = stay + 1 if values[i] == farthest else 0
        longest = max(longest, stay)
    return longest if high > low else 0


@cached_jit(fastmath={"reassoc", "contract"})
def _filter_records(
    traces: np.ndarray,
    start: int,
    samples: int,
    taps: np.ndarray,
    decimation: int,
    window: int,
    window_start: int,
    baseline_start: int,
    baseline_samples: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    records, _, signals = traces.shape
    filtered = np.zeros((records, window, 2), np.float32)
    baseline, variance, flat_top = np.zeros((records, 2)), np.zeros(records), np.zeros(records, np.int64)
    span = np.empty((signals, samples), np.float32)
    for record in range(records):
        copy_signals(traces[record, start : start + samples], span)
        for signal in range(signals):
            level, scatter = _clipped_mean(span[signal, baseline_start : baseline_start + baseline_samples])
            pulse = span[signal, window_start:]
            baseline[record, signal] = level
            variance[record] += scatter
            for i in range(len(pulse)):
                pulse[i] -= level
            flat_top[record] = max(flat_top[record], _longest_stay_at_extreme(pulse))
            for k in range(window):
                covered = pulse[k * decimation :]
                total = np.float32(0)
                for j in range(len(taps)):
                    total += taps[j] * covered[j]
                filtered[record, k, signal] = total
    return filtered, baseline, variance, flat_top
