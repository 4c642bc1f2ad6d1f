"""The two-component optimal filter: the baseline that every network is measured against.

With X(f) a record's transform, T(f) the template's and S(f) the 2 × 2 noise spectrum, the height is

    h = max over t of  Σ_f Tᴴ S⁻¹ X e^(2πift) / Σ_f Tᴴ S⁻¹ T,    f ≠ 0

and noise gives it a variance of 1 / Σ_f Tᴴ S⁻¹ T. Leaving out f = 0 makes it blind to the baseline. The two
signals are phase and dissipation about the loop's centre, and the template is the mean of aligned pulses.
Energy is a quadratic spline of height through zero and the lines. This follows the analysis in N. Zobrist's
mkidcalculator. `wiener` has the sums, and `loop` the coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from ..generator.response import ResponseCurve
from ..jit import cached_jit
from ..pulses import Pulses
from ..robust import median_and_sigma
from ..signals import as_floats, copy_signals
from .loop import Loop
from .wiener import Spectra, Taps, advance, cross_spectrum, peak, transform

_SPAN_DECAYS = 12  # either side of the trigger; more adds pile-up and next to no resolution
_TEMPLATE_PULSES = 400  # more would gain under 1% in variance
_FEWEST_NOISE_RECORDS = 20
_OUTLINE_BINS = 32
_OUTLIER_DISTANCE = 4.0  # times the median distance from the typical outline
_POOLED_PULSES = 5  # a line's width counts the pooled width as this many pulses
_BEYOND = 1.3
CHUNK = 48  # records at a time: they stay in cache, and fill every BLAS kernel's tiles alike


@dataclass(frozen=True)
class Span:
    """The part of a record that is filtered, and the coordinates that it is filtered in."""

    before: int
    after: int
    loop: Loop | None = None

    def cut(self, traces: NDArray, trigger_index: int) -> NDArray[np.float32]:
        """(records, signals, samples), measured from each record's own baseline."""
        if trigger_index < self.before or trigger_index + self.after > traces.shape[1]:
            raise ValueError(
                f"The optimal filter needs {self.before} samples before the trigger and {self.after} from it "
                f"on; these records have {trigger_index} and {traces.shape[1] - trigger_index}."
            )
        floats, start = as_floats(traces, trigger_index - self.before, trigger_index + self.after)
        signals = _from_baseline(floats, start, self.before + self.after, max(1, self.before * 3 // 4))
        if self.loop:
            self.loop.convert(signals)
        return signals


@cached_jit(fastmath={"reassoc"})
def _from_baseline(traces: NDArray[np.float32], start: int, samples: int, quiet: int) -> NDArray[np.float32]:
    """The signals apart, each less the mean of its first `quiet` samples."""
    signals = np.empty((len(traces), traces.shape[2], samples), np.float32)
    for record in range(len(traces)):
        copy_signals(traces[record, start : start + samples], signals[record])
        for signal in range(traces.shape[2]):
            values, total = signals[record, signal], 0.0
            for t in range(quiet):
                total += values[t]
            level = np.float32(total / quiet)
            for t in range(samples):
                values[t] -= level
    return signals


@dataclass(frozen=True)
class OptimalFilter:
    """Heights are in units of the template, so they are positive whichever way the pulses go."""

    trigger_index: int
    span: Span
    taps: Taps
    line_ev: NDArray[np.float64]  # ascending
    line_height: NDArray[np.float64]
    line_width: NDArray[np.float64]  # standard deviation of the heights
    # The height expected at `_BEYOND` times the top line. Without it the scale runs straight from that line.
    beyond_height: float | None = None

    @classmethod
    def fit(
        cls,
        train: Pulses,
        trigger_index: int,
        *,
        template_ev: float | None = None,
        loop_centred: bool | None = None,
    ) -> Self:
        """Fit to the labelled pulses. A dead detector or lines out of order still give a filter.

        The template is the mean of all lines, or of the one nearest `template_ev`. Unless `loop_centred`
        says which, the filter is built both about the loop's centre and in plain I and Q, and the one that
        resolves the training lines better is kept: a wandering quiescent point can spoil the former.
        """
        return cls.fit_and_measure(train, trigger_index, template_ev, loop_centred)[0]

    @classmethod
    def fit_and_measure(
        cls,
        train: Pulses,
        trigger_index: int,
        template_ev: float | None = None,
        loop_centred: bool | None = None,
    ) -> tuple[Self, NDArray[np.float64]]:
        """The filter of `fit`, and its `heights` of all these records."""
        usable = np.isfinite(train.energy_ev) & (True if train.mask is None else train.mask)
        line_ev = np.unique(train.energy_ev[usable]).astype(np.float64)
        if not len(line_ev):
            raise ValueError("An optimal filter needs pulses of known energy, and there are none.")
        members = [np.flatnonzero(usable & (train.energy_ev == energy)) for energy in line_ev]
        chosen = range(len(line_ev)) if template_ev is None else [np.abs(line_ev - template_ev).argmin()]

        whole = Span(trigger_index, train.traces.shape[1] - trigger_index)
        thinned = [_thin(line, _TEMPLATE_PULSES // len(chosen)) for line in members]
        clean = [line[_typical(whole.cut(train.traces[line], trigger_index))] for line in thinned]
        records = [train.traces[line] for line in clean]
        in_template = np.isin(np.arange(len(train.traces)), np.concatenate([clean[line] for line in chosen]))

        centred, reach = _choose_span(whole.cut(records[chosen[-1]], trigger_index), trigger_index)
        plain = replace(centred, loop=None)
        spans = list(dict.fromkeys({True: [centred], False: [plain], None: [plain, centred]}[loop_centred]))
        designs, trials = [], []
        for span in spans:
            pulses = [span.cut(line, trigger_index) for line in records]
            designs.append(taps := _design(span, reach, [pulses[line] for line in chosen], train.noise))
            shifted = taps.shifted()
            trials.append(
                [
                    peak(line.reshape(len(line), -1) @ shifted)[0] - taps.self_match * in_template[which]
                    for line, which in zip(pulses, clean, strict=True)
                ]
            )
        best = _best_resolved([np.array(line) for line in zip(*trials, strict=True)], line_ev)
        span, taps = spans[best], designs[best]
        heights = _heights(span, taps, train.traces, trigger_index)
        fair = heights - taps.self_match * in_template
        centre, width = _line_statistics([fair[line] for line in members], taps.noise)
        beyond = _height_beyond(line_ev, centre, width, np.array([len(line) for line in members]))
        return cls(trigger_index, span, taps, line_ev, centre, width, beyond), heights

    def heights(self, traces: NDArray, trigger_index: int | None = None) -> NDArray[np.float64]:
        """The filtered height of each of the (records, samples, signals)."""
        trigger_index = self.trigger_index if trigger_index is None else trigger_index
        return _heights(self.span, self.taps, traces, trigger_index)

    def predict(
        self, traces: NDArray, trigger_index: int | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Energy and its standard deviation, in eV."""
        return self.energies(self.heights(traces, trigger_index))

    def energies(self, heights: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Energy and its standard deviation, in eV. Beyond zero and the last knot the scale runs straight."""
        # A line that is no higher than one of less energy cannot be a knot.
        ordered = self.line_height > np.maximum.accumulate(np.r_[0, self.line_height[:-1]])
        if not ordered.any():
            return np.full(len(heights), np.nan), np.full(len(heights), np.nan)
        knots, knots_ev = self.line_height[ordered], self.line_ev[ordered]
        width = np.interp(heights, knots, self.line_width[ordered])
        if self.beyond_height:
            knots, knots_ev = np.r_[knots, self.beyond_height], np.r_[knots_ev, _BEYOND * knots_ev[-1]]
        spline = _rising_spline(np.r_[0, knots], np.r_[0, knots_ev])
        inside = np.clip(heights, 0, knots[-1])
        slope = spline(inside, 1)
        return spline(inside, 0) + slope * (heights - inside), slope * width


def _height_beyond(line_ev: NDArray, centre: NDArray, width: NDArray, counts: NDArray) -> float | None:
    """A saturating detector's response goes on bending, so a straight scale would read too low out there."""
    if len(line_ev) < 2 or not np.all(np.diff(centre, prepend=0) > 0):
        return None
    curve = ResponseCurve.fit(line_ev, centre[:, None], (width**2 / counts)[:, None], counts)
    top, beyond = curve.at(line_ev[-1] * np.array([1, _BEYOND]))[0][:, 0]
    return float(centre[-1] + beyond - top) if beyond > top else None


def _design(span: Span, reach: int, pulses: list[NDArray[np.float32]], noise: NDArray | None) -> Taps:
    """The filter for the clean records of each line, as the span cuts them."""
    samples = span.before + span.after
    # Unit size keeps squares within float32 whatever the records' units.
    size = float(np.abs(pulses[-1]).max()) or 1.0
    spectra = [transform(line * np.float32(1 / size)) for line in pulses]
    quiet = _noise_records(noise, span)
    spectrum = cross_spectrum(map(_residuals, spectra) if quiet is None else [transform(quiet / size)])

    count = sum(map(len, pulses))
    rough = Taps.design(np.sum([line.sum(0) for line in spectra], 0) / count, count, spectrum, samples, reach)
    shifted = rough.shifted()
    template, residuals = np.zeros_like(spectra[0][0]), []
    for line, line_spectra in zip(pulses, spectra, strict=True):
        height, lag = peak(line.reshape(len(line), -1) @ shifted)
        aligned = advance(line_spectra, lag, samples)
        template += (total := aligned.sum(0)) / count
        if quiet is None:
            # The filter's own heights leave truer noise than the unweighted fit did.
            share = (height / (height.sum() or len(line))).astype(np.float32)
            aligned.view(np.float32)[...] -= share[:, None, None] * total.view(np.float32)
            residuals.append(aligned)
    if residuals:
        spectrum = cross_spectrum(residuals)
    taps = Taps.design(template, count, spectrum, samples, reach)
    return replace(taps, values=taps.values / size)


def _choose_span(pulses: NDArray[np.float32], trigger_index: int) -> tuple[Span, int]:
    """The span that suits whole records of the highest line, and how far the arrival time may stray."""
    mean = pulses.mean(0, dtype=np.float64)
    envelope = uniform_filter1d(np.linalg.norm(mean, axis=0), 3)
    top = trigger_index + int(envelope[trigger_index:].argmax())
    fallen = np.flatnonzero(envelope[top:] < envelope[top] / np.e)
    decay = int(fallen[0]) if len(fallen) else len(envelope) - top
    longest = max(_SPAN_DECAYS * (top - trigger_index + decay), 64)

    loop = None
    if len(mean) == 2:
        noise = float(np.std(pulses[..., -8:] - mean[:, -8:]))
        loop = Loop.fit((mean[0] + 1j * mean[1])[top : top + 3 * decay], noise)
    span = Span(min(trigger_index, longest), min(len(envelope) - trigger_index, longest), loop)
    return span, int(np.clip(top - trigger_index, 5, 16))


def _typical(signals: NDArray[np.float32]) -> NDArray[np.bool_]:
    """False for records whose coarse outline is far from the median's: pile-up, stray photons, glitches."""
    width = max(1, signals.shape[2] // _OUTLINE_BINS)
    outline = np.add.reduceat(signals, np.arange(0, signals.shape[2], width), axis=2).astype(np.float64)
    distance = np.linalg.norm(outline - np.median(outline, axis=0), axis=(1, 2))
    return distance <= _OUTLIER_DISTANCE * np.median(distance)


def _noise_records(noise: NDArray | None, span: Span) -> NDArray[np.float32] | None:
    """The noise run cut to the span and cleared of stray pulses, if there is enough of it."""
    samples = span.before + span.after
    if noise is None or len(noise) * (noise.shape[1] // samples) < _FEWEST_NOISE_RECORDS:
        return None
    pieces = noise[:, : noise.shape[1] // samples * samples].reshape(-1, samples, noise.shape[2])
    signals = span.cut(pieces[_thin(np.arange(len(pieces)), _TEMPLATE_PULSES)], span.before)
    return signals[_typical(signals)]


def _residuals(spectra: Spectra) -> Spectra:
    """What is left of one line's pulses after an unweighted fit of each one's height and arrival time."""
    mean = spectra.mean(0)
    mean[:, 0] = 0
    shapes = np.stack([mean, 1j * mean * np.arange(mean.shape[1], dtype=np.float32)])
    basis = np.linalg.qr(shapes.reshape(2, -1).view(np.float32).T).Q
    flat = spectra.reshape(len(spectra), -1).view(np.float32)
    return (flat - flat @ basis @ basis.T).view(np.complex64).reshape(spectra.shape)


def _heights(span: Span, taps: Taps, traces: NDArray, trigger_index: int) -> NDArray[np.float64]:
    shifted = taps.shifted()
    response = np.empty((len(traces), shifted.shape[1]), np.float32)
    for start in range(0, len(traces), CHUNK):
        signals = span.cut(traces[start : start + CHUNK], trigger_index)
        response[start : start + CHUNK] = signals.reshape(len(signals), -1) @ shifted
    return peak(response)[0]


def _best_resolved(lines: list[NDArray[np.float64]], line_ev: NDArray[np.float64]) -> int:
    """Which filter resolves the same clean pulses best, given each line's (filters, pulses) heights."""
    centre = np.array([np.zeros(len(lines[0])), *(line.mean(1) for line in lines)])
    slope = np.gradient(centre, np.r_[0, line_ev], axis=0, edge_order=2 if len(lines) > 1 else 1)[1:]
    width = np.maximum([line.std(1) for line in lines], 1e-12)
    return int((line_ev @ (slope / width)).argmax())


def _line_statistics(
    lines: list[NDArray[np.float64]], narrowest: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The centre and standard deviation of each line's main peak."""
    cores = [heights[_in_core(heights, narrowest)] for heights in lines]
    freedom = np.array([len(core) - 1 for core in cores])
    squares = np.array([core.var() * len(core) for core in cores])
    pooled = squares.sum() / freedom.sum() if freedom.any() else narrowest**2
    variance = (squares + _POOLED_PULSES * pooled) / (freedom + _POOLED_PULSES)
    return np.array([core.mean() for core in cores]), np.sqrt(variance)


def _in_core(heights: NDArray[np.float64], narrowest: float) -> NDArray[np.bool_]:
    """Whether each height is within 3.5 standard deviations of the main peak."""
    core = np.ones(len(heights), bool)
    for _ in range(3):
        centre, sigma = median_and_sigma(heights[core])
        core = np.abs(heights - centre) <= 3.5 * max(sigma, narrowest)
    return core


def _rising_spline(
    height: NDArray[np.float64], energy_ev: NDArray[np.float64]
) -> Callable[[NDArray, int], NDArray]:
    """The quadratic interpolating spline, or PCHIP where close lines would make that turn back.

    It takes heights and the order of the derivative. The spline is SciPy's `make_interp_spline`, whose
    import takes as long as a whole calibration.
    """
    knots = ((height[1:] + height[:-1]) / 2)[1:-1]

    def terms(at: NDArray, order: int) -> NDArray:
        beyond = np.maximum(at[:, None] - np.r_[0, knots], 0)
        columns = [0 * at, 1 + 0 * at, 2 * beyond] if order else [1 + 0 * at, at, beyond**2]
        return np.column_stack(columns)[:, : len(height)]

    coefficients = np.linalg.solve(terms(height, 0), energy_ev)
    if np.all(terms(np.r_[0, knots, height[-1]], 1) @ coefficients > 0):
        return lambda at, order: (terms(at, order) * coefficients).sum(axis=1)
    return scipy.interpolate.PchipInterpolator(height, energy_ev)


def _thin(indices: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """At most `most` of them, evenly spread."""
    return indices[np.linspace(0, len(indices) - 1, min(max(most, 1), len(indices))).astype(np.intp)]
