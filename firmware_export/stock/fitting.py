"""One channel's taps, threshold, hold-off and curve, from its laser pulses."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy
import scipy.special

from ...model.calibration.scoring import Score
from ...model.calibration.selection import Selection
from ...model.optimal_filter.loop import Loop
from ...model.pulses import Pulses
from ...model.readout.low_pass import BOARD_RATE_HZ, is_board_rate
from ...model.robust import median_and_sigma
from .boards import GEN3, LONGEST_HOLDOFF, PI, SHORTEST_HOLDOFF, StockBoard, UnfitError, convolved
from .curve import Curve
from .phases import Phases
from .taps import best_taps

GAPS = np.unique(np.geomspace(8, 8192, 64).round())  # samples, at which a tail's effect is tabulated

_TAIL_NOISE = 1.2  # A tail's noise is less than that at rest, by up to this factor.
_LARGEST_PULSE = 2.0  # that must not trigger twice, in heights of the highest line
_RETRIGGER_SIGMAS = 4.0
_STRAY_SIGMAS = 4.0
_OFF_CENTRE = 0.4  # radii. Loss alone moves the centre of the pulses' arc by about half of this.


@dataclass(frozen=True)
class StockFilter:
    """Heights are in units of π / 32,768, and times in samples of 1 µs."""

    taps: np.ndarray  # int16
    threshold: int  # a positive height
    holdoff: int
    curve: Curve
    noise: float  # the standard deviation of the output between pulses
    delay: float  # from a pulse's onset to the lowest output
    jitter: float  # of that delay
    tail_ev: np.ndarray  # (2,), the lowest and the highest line
    tail: np.ndarray  # (2, GAPS): what an earlier photon adds to those lines' energies, per eV of its own
    rest: float  # the phase between the laser pulses
    pulse: np.ndarray  # the highest line's mean phase less `rest`, as a test of the exported taps
    pulse_height: float

    @property
    def cuts_a_line(self) -> bool:
        """Whether over 1% of the lowest line's photons stay short of the threshold."""
        faintest_ev = self.tail_ev[0] - 2.33 * self.curve.sigma(self.tail_ev[0])
        return bool(self.curve.energy(np.array(self.threshold)) > faintest_ev)


def fit_filter(
    selection: Selection, board: StockBoard, baseline_removed: bool, false_rate_hz: float
) -> tuple[StockFilter, Score]:
    """With its score on the pulses that the network is scored on. Raises UnfitError with the cause."""
    phases = _phases(selection, board)
    fitted = _fit(phases, board, not baseline_removed, false_rate_hz)
    if baseline_removed and fitted.holdoff > LONGEST_HOLDOFF:
        # The tail would trigger again and again. Taps that sum to zero turn it away from the threshold.
        fitted = _fit(phases, board, True, false_rate_hz)
    if fitted.threshold >= min(fitted.pulse_height, PI):
        raise UnfitError("its pulses do not reach a threshold that the noise allows")

    _, sharpening = _curve(phases, board, fitted.taps)

    def energies(traces: np.ndarray) -> np.ndarray:
        outputs = _outputs(phases.cutter.cut(traces), fitted.rest, board, fitted.taps)
        return fitted.curve.energy(-outputs.min(axis=1))

    limited = replace(fitted, holdoff=min(fitted.holdoff, LONGEST_HOLDOFF))
    score, sharper = selection.held_out.score(energies), dict(zip(phases.lines_ev, sharpening, strict=True))
    return limited, Score(tuple(replace(line, r=line.r * sharper[line.energy_ev]) for line in score.lines))


def stock_r(selection: Selection) -> float | None:
    """The R of the best taps for a Gen3 board that removes no baseline, or None if it can have none.

    A loop that was recorded off its centre is also tried centred, as a lab would set it for that board.
    """
    powers = []
    for each in filter(None, (selection, _centred(selection))):
        with suppress(UnfitError):
            powers.append(fit_filter(each, GEN3, baseline_removed=False, false_rate_hz=1)[1].r)
    return max(powers, default=None)


def _centred(selection: Selection) -> Selection | None:
    """With the pulses' arc centred on 0, and resting at a phase of 0. None if it is nearly so already."""
    train, held_out, onset = selection.train, selection.held_out, selection.front_end.trigger_index
    if train.traces.shape[2] != 2:
        return None
    z = train.traces[train.energy_ev == train.lines_ev[-1]] @ np.array([1, 1j], np.complex64)
    quiet = z[:, : max(onset - 4, 1)]
    rest = complex(quiet.mean())
    pulse = z[:, onset:].mean(axis=0) - rest
    if (loop := Loop.fit(pulse[np.abs(pulse).argmax() :], float(quiet.std()))) is None:
        return None
    centre, turn = rest + loop.centre, -abs(loop.centre) / loop.centre
    if abs(centre) < _OFF_CENTRE * abs(loop.centre) and rest.real > 0:
        return None

    def moved(traces: np.ndarray, origin: complex = centre) -> np.ndarray:
        about = (traces @ np.array([1, 1j], np.complex64) - origin) * turn
        return np.stack([about.real, about.imag], axis=-1)

    noise = None if train.noise is None else moved(train.noise)
    probes = replace(held_out.probes, change=moved(held_out.probes.change, 0))
    return replace(
        selection,
        train=replace(train, traces=moved(train.traces), noise=noise),
        held_out=replace(held_out, traces=moved(held_out.traces), probes=probes),
    )


def curve_for(selection: Selection, board: StockBoard, taps: np.ndarray) -> Curve:
    """The curve of other laser pulses than the taps were made for."""
    return _curve(_phases(selection, board), board, taps)[0]


def run_scatter(selection: Selection, recorded: Pulses, board: StockBoard, fitted: StockFilter) -> float:
    """The RMS share by which the board's energies moved from one laser to the next.

    The selected pulses have been brought to one tone, offset and gain. A board corrects none of those, so its
    later photons will be off by about as much as the `recorded` ones are.
    """
    phases = _phases(selection, board)

    def centre_ev(cut: np.ndarray) -> float:
        outputs = _outputs(cut, float(np.median(cut[:, : board.taps])), board, fitted.taps)
        centre, sigma = median_and_sigma(energy_ev := fitted.curve.energy(-outputs.min(axis=1)))
        return float(energy_ev[np.abs(energy_ev - centre) <= 3 * sigma].mean())

    usable, moves = True if recorded.mask is None else recorded.mask, []
    for line, line_ev in enumerate(phases.lines_ev):
        raw = phases.cutter.cut(recorded.traces[(recorded.energy_ev == line_ev) & usable])
        moves.append(centre_ev(raw) / centre_ev(phases.pulses[phases.line == line]) - 1)
    return math.sqrt(np.sum(np.square(moves)) / (len(moves) - 1))


def _phases(selection: Selection, board: StockBoard) -> Phases:
    if not is_board_rate(rate_hz := selection.train.sample_rate_hz):
        raise UnfitError(f"its runs have {rate_hz / 1e6:g} MS/s, but the board's filter reads 1 MS/s")
    return Phases.of(selection.train, selection.front_end.trigger_index, board.taps)


def _fit(phases: Phases, board: StockBoard, zero_sum: bool, false_rate_hz: float) -> StockFilter:
    real, mean = best_taps(phases, board.taps, zero_sum), phases.means.mean(axis=0)
    taps = board.rounded(real, -convolved(mean, real).min() / np.abs(mean).max(), zero_sum)
    outputs = _outputs(phases.pulses, phases.rest[phases.line], board, taps)
    curve, lowest = _curve(phases, board, taps)[0], outputs.argmin(axis=1)
    threshold, noise = _threshold(phases, board, taps, false_rate_hz)
    place, gain = int(np.median(lowest)), taps / 2**board.shift
    pulse = _continued(phases.means[-1], phases.cutter.before)

    # The hold-off spans all of the time in which noise could take the largest pulse below the threshold.
    near = max(threshold - _RETRIGGER_SIGMAS * noise, noise)
    below = np.flatnonzero(_LARGEST_PULSE * convolved(pulse, gain)[: 2 * LONGEST_HOLDOFF] < -near)
    holdoff = max(int(np.ptp(below)) + 2 if below.size else 0, SHORTEST_HOLDOFF)

    # A tail adds to the detuning x, of which the phase is 2 atan x, so a tall pulse passes less of it on.
    ends_ev, tail = phases.lines_ev[[0, -1]], []
    detuning = np.tan(pulse.clip(-0.9 * PI, 0.9 * PI) * np.pi / PI / 2) * 2 * PI / np.pi / ends_ev[1]
    for line, slope in zip((0, -1), curve.slope(ends_ev), strict=True):
        passed = phases.passed(line)[place : place + board.taps][::-1]
        tail.append(-convolved(detuning, gain * passed)[place + GAPS.astype(int)] / slope)
    return StockFilter(
        taps,
        threshold,
        holdoff,
        curve,
        noise,
        delay=float(lowest.mean() + board.taps - 1 - phases.cutter.before + 1),
        jitter=max(float(lowest.std()), 12**-0.5),
        tail_ev=ends_ev,
        tail=np.array(tail),
        rest=float(phases.rest.mean()),
        pulse=(test := np.rint(pulse[: 3 * board.taps])),
        pulse_height=float(-board.filtered(test, taps).min()),
    )


def _outputs(phases: np.ndarray, rest: np.ndarray | float, board: StockBoard, taps: np.ndarray) -> np.ndarray:
    """Less the output at rest, which is zero for a board that removes no baseline."""
    baseline = np.asarray(rest) * int(taps.sum(dtype=np.int64)) / 2**board.shift
    return board.filtered(phases, taps) - baseline[..., None]


def _curve(phases: Phases, board: StockBoard, taps: np.ndarray) -> tuple[Curve, np.ndarray]:
    """With the factor by which each line is narrower on the board than in these records."""
    outputs = _outputs(phases.pulses, phases.rest[phases.line], board, taps)
    heights = -outputs.min(axis=1)
    for members in (phases.line == line for line in range(len(phases.lines_ev))):
        centre, sigma = median_and_sigma(heights[members])
        reach = _STRAY_SIGMAS * max(sigma, 1)
        heights[members] = heights[members].clip(centre - reach, centre + reach)
    means, recorded = phases.by_line(heights)
    sigmas = phases.on_board(recorded, taps / 2**board.shift, int(outputs.mean(axis=0).argmin()))
    return Curve.fit(phases.lines_ev, means, sigmas, phases.counts), recorded / sigmas


def _threshold(phases: Phases, board: StockBoard, taps: np.ndarray, rate_hz: float) -> tuple[int, float]:
    """The lowest of the board's thresholds that Gaussian noise crosses less often than that, and its σ.

    Samples with correlation r cross u σ with probability 2 T(u, √((1 - r) / (1 + r))), where T is Owen's.
    """
    outputs = convolved(phases.noise, taps / 2**board.shift)
    variance = np.mean(outputs**2) + 1 / 12
    correlation = np.clip(1 - np.mean(np.diff(outputs, axis=1) ** 2) / variance / 2, -0.999, 0.999)
    sigma = math.sqrt(variance) * (1 if phases.quiet_noise else _TAIL_NOISE)

    def excess_hz(sigmas: float) -> float:
        crossing = 2 * scipy.special.owens_t(sigmas, math.sqrt((1 - correlation) / (1 + correlation)))
        return float(crossing * BOARD_RATE_HZ - rate_hz)

    sigmas = cast(float, scipy.optimize.brentq(excess_hz, 0, 40)) if excess_hz(0) > 0 else 0.0
    return max(math.ceil(sigmas * sigma / board.threshold_step), 1) * board.threshold_step, sigma


def _continued(mean: np.ndarray, onset: int) -> np.ndarray:
    """A mean pulse, whose tail goes on as an exponential from where the records end or it meets the noise."""
    peak = onset + int(np.abs(mean[onset:]).argmax())
    share = mean[peak:] / mean[peak]
    faint = np.flatnonzero(share < 0.04)
    known = max(int(faint[0]) if faint.size else len(share), 6)
    early, late = (max(float(part.mean()), 1e-3) for part in np.array_split(share[known // 3 : known], 2))
    decay = (known / 3) / max(math.log(early / late), 1e-3)
    level = np.mean(share[known - max(known // 8, 1) : known]) * math.exp(-known / 16 / decay)
    beyond = np.arange(int(GAPS[-1]) + 4 * onset)
    return np.r_[mean[: peak + known], mean[peak] * level * np.exp(-beyond / decay)]
