"""Applying a model to a file's records: realigning them, and judging them together as well as one by one.

A change of a few per cent hides in any one record's noise, but not in the median of hundreds. Where that
median departs from the calibration, all of those records are flagged, and the cause is named: it is the
simple change that, undone, makes them fit.
"""

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..flags import CONTAMINATED, PhotonFlag
from ..front_end.onset import moved_earlier
from ..optimal_filter.filter import OptimalFilter
from .estimator import Estimator, Prediction
from .record_checks import FEATURES, RecordChecks
from .verdicts import Verdict

UNCHECKED = (
    "This model is from a release that stored no operating point or pulse shape, so it cannot tell whether "
    "the gain, phase, tone or resonator has changed. `venom-fleet recalibrate --force` makes one that can."
)

GROUP = 1024  # records that are judged together
_JUDGED = 256  # of those, how many are looked at
_FEWEST = 8
# Of the median residual, in χ². Real pulses between their lines reach 0.7, and an error of 3% gives about 2.
_LARGEST_MISFIT = 2.0
_LEAST_GAIN_CHANGE = 0.02
_MANY = 0.2  # share of the records

_GAIN = "the gain has changed since the calibration"
_ROTATED = "the I/Q plane has rotated since the calibration"
_ELSEWHERE = "the quiescent point is not the calibration's, as for another resonator, tone or cooldown"


def in_groups(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Groups that do not depend on the blocks. A short remainder stays with the group before it."""
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= 2 * GROUP:
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            while len(joined) >= 2 * GROUP:
                yield joined[:GROUP]
                joined = joined[GROUP:]
            held, count = [joined], len(joined)
    if count:
        yield held[0] if len(held) == 1 else np.concatenate(held)


def realigned(
    traces: np.ndarray, late: int, estimator: Estimator, optimal_filter: OptimalFilter | None = None
) -> np.ndarray:
    """With their pulses where the model expects them. An end may lack an eighth of what is read there."""
    if not late:
        return traces
    at, geometry = estimator.front_end.trigger_index, estimator.front_end.geometry
    before, after = geometry.before, geometry.after
    if optimal_filter:
        before, after = max(before, optimal_filter.span.before), max(after, optimal_filter.span.after)
    if at + late < before - before // 8:
        raise ValueError(f"its pulses start at sample {at + late}, but this model reads {before} before that")
    if (held := traces.shape[1] - at - late) < after - after // 8:
        raise ValueError(
            f"its records end {held} samples after their pulses start, but this model reads {after}"
        )
    # A model for a count rate reads on, for the record's later photons.
    return moved_earlier(traces, late, at + (max(after, held) if estimator.tails else after))


@dataclass(frozen=True)
class _Medians:
    """Of some records, against the calibration's."""

    quiescent: complex
    moved: float  # over its limit
    noise: float  # as a ratio
    noise_error: float
    residual: np.ndarray  # of the whole pulses within the range
    pulses: int
    crowded: bool  # most hold more than one photon

    @classmethod
    def of(
        cls, estimator: Estimator, checks: RecordChecks, traces: np.ndarray, found: Prediction | None = None
    ) -> Self:
        front_end, found = estimator.front_end, found or estimator.predict(traces)
        windows = front_end.apply(traces)
        flag = found.flag | (estimator.screen.flags(windows, front_end) if estimator.tails else 0)
        whole = flag & (CONTAMINATED | PhotonFlag.OUT_OF_RANGE) == 0
        # Where photons crowd, only the records that pass the screen show the baseline as it is.
        single = flag & PhotonFlag.PILE_UP == 0
        calm = windows.select(single) if single.sum() >= _FEWEST else windows
        quiescent = complex(np.median(np.real(calm.baseline)), np.median(np.imag(calm.baseline)))
        residuals = checks.residuals(windows, front_end, found.energy_ev, estimator.scale.range_ev)[whole]
        noise = calm.baseline_rms / (checks.noise_rms or 1)
        return cls(
            quiescent,
            abs(front_end.gain * (quiescent - checks.quiescent)) / checks.quiescent_limit,
            float(np.median(noise)),
            1.25 * float(noise.std()) / math.sqrt(len(noise)),
            np.median(residuals, axis=0) if whole.any() else np.zeros(FEATURES),
            int(whole.sum()),
            bool(single.mean() < 0.5),
        )

    @property
    def counting(self) -> float:
        """The χ² that chance alone gives the median residual."""
        return math.pi / 2 * FEATURES / max(self.pulses, 1)

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def largest_misfit(self) -> float:
        return _LARGEST_MISFIT + 4 * self.counting


def judge_together(estimator: Estimator, traces: np.ndarray, prediction: Prediction) -> Verdict | None:
    """What is wrong with these realigned records as a whole. `prediction` is the estimator's."""
    if len(traces) < _FEWEST:
        return None
    some = slice(None, None, -(-len(traces) // _JUDGED))
    if (checks := estimator.checks) and (
        finding := _mismatch(
            estimator,
            checks,
            traces[some],
            Prediction(*(column[some] for column in vars(prediction).values())),
        )
    ):
        return finding
    return judge_flags(prediction.flag)


def judge_tracked(estimator: Estimator, edges: np.ndarray, flag: np.ndarray) -> Verdict | None:
    """The same for photons in a stream, from what a model for a count rate has tracked through it.

    A change of gain or phase is told from a drift by its showing twice: in the quiescent point, and in the
    noise or the direction of the pulses.
    """
    tails = estimator.tails
    assert tails
    edges, rest = (
        edges[edges["quiet"] >= tails.front_end.geometry.settling_samples],
        tails.front_end.response.rest,
    )
    if len(edges) < _FEWEST:
        return judge_flags(flag) if len(flag) >= _FEWEST else None
    found = complex(np.median(edges["rest_re"]), np.median(edges["rest_im"]))
    ratio = _change(rest, found, tails.screen.moved_limit / abs(tails.front_end.response.gain))
    noise = float(np.median(edges["noise"])) / (tails.screen.noise or 1)
    amplitude = np.maximum(edges["amplitude"], tails.screen.empty_limit)
    across = float(np.median(tails.baseline.unusual(edges) / amplitude))

    turn, flagged = cmath.phase(ratio), PhotonFlag.OPERATING_POINT
    if _is_gain(ratio, noise):
        return Verdict(_GAIN, f"by a factor of {abs(ratio):.3g}", flagged)
    if _agree(turn, across) and abs(abs(ratio) - 1) < abs(turn) / 2:
        return Verdict(_ROTATED, f"by {turn:+.2f} rad", flagged)
    return elsewhere(estimator, found) or judge_flags(flag)


def _change(quiescent: complex, found: complex, wander: float) -> complex:
    """The factor from one quiescent point to the other. One near the origin shows neither gain nor phase."""
    return found / quiescent if abs(quiescent) > 2 * wander else 1


def _agree(one: float, other: float) -> bool:
    return abs(one) > _LEAST_GAIN_CHANGE and 0.4 < other / one < 2.5


def _is_gain(change: complex, noise: float) -> bool:
    """Whether the quiescent point and the noise have changed by one factor."""
    return _agree(abs(change) - 1, noise - 1) and abs(cmath.phase(change)) < abs(abs(change) - 1)


def elsewhere(estimator: Estimator, tracked: complex) -> Verdict | None:
    """If the quiescent point that a model for a count rate has tracked is too far from its own."""
    tails = estimator.tails
    assert tails
    distance = abs(tracked - tails.front_end.response.rest)
    if not distance * abs(tails.front_end.response.gain) > tails.screen.moved_limit:
        return None
    figures = f"it is {distance * abs(estimator.front_end.gain):.2f} pulse heights away"
    return Verdict(_ELSEWHERE, figures, PhotonFlag.OPERATING_POINT)


def judge_rest(estimator: Estimator, samples: np.ndarray) -> Verdict | None:
    """If a stretch of a stream, (samples, signals), lies calm and far from the quiescent point."""
    checks, gain = estimator.checks, abs(estimator.front_end.gain)
    if not checks or len(samples) < estimator.front_end.geometry.before:
        return None
    z = samples @ np.array([1, 1j])[: samples.shape[1]]
    # A pulse leads away from the point, so its nearest approach is not the pulse's fault.
    nearest = min(abs(part.mean() - checks.quiescent) for part in np.array_split(z, 8)) * gain
    if nearest < max(3 * checks.quiescent_limit, 3 * gain * float(z.std())):
        return None
    return Verdict(_ELSEWHERE, f"it is {nearest:.2f} pulse heights away", PhotonFlag.OPERATING_POINT)


def judge_flags(flags: np.ndarray) -> Verdict | None:
    words = {
        PhotonFlag.OVERFLOW: (_MANY, "the signal is beyond what the fixed-point image can hold"),
        PhotonFlag.TOO_BRIGHT: (_MANY, "the light is brighter than the model was trained for"),
        PhotonFlag.OPERATING_POINT: (_MANY, "the operating point comes and goes"),
        PhotonFlag.SHAPE: (_MANY, "many pulses lack the calibration's shape"),
        PhotonFlag.EMPTY: (0.5, "most hold no pulse at the trigger"),
        PhotonFlag.SATURATED: (0.5, "most pulses are clipped"),
        PhotonFlag.PILE_UP: (0.5, "most hold more than one photon, or more noise than the calibration"),
        PhotonFlag.OUT_OF_RANGE: (0.5, "most pulses lie beyond the calibrated energies"),
    }
    for flag, (limit, cause) in words.items():
        if (share := np.mean(flags & flag != 0)) > limit:
            return Verdict(cause, f"{share:.0%} are flagged so")
    return None


def _mismatch(
    estimator: Estimator, checks: RecordChecks, traces: np.ndarray, found: Prediction
) -> Verdict | None:
    now = _Medians.of(estimator, checks, traces, found)
    misshapen = now.pulses >= _FEWEST and now.misfit > now.largest_misfit
    if misshapen:
        # Less than a sample of timing cannot be realigned, and does no harm.
        step = (
            _Medians.of(estimator, checks, moved_earlier(traces, 1, traces.shape[1])).residual - now.residual
        )
        shift = np.clip(-(now.residual @ step) / (step @ step + 1e-12), -1, 1)
        misshapen = replace(now, residual=now.residual + shift * step).misfit > now.largest_misfit
    regained = abs(now.noise - 1) > max(_LEAST_GAIN_CHANGE, 4 * now.noise_error)
    # In a few records neither the noise nor the quiescent point may prove a gain, but both together do.
    change = _change(checks.quiescent, now.quiescent, checks.quiescent_limit / abs(estimator.front_end.gain))
    hinted = now.moved > 0.4 and abs(now.noise - 1) > max(_LEAST_GAIN_CHANGE, 2 * now.noise_error)
    scaled = hinted and not now.crowded and _is_gain(change, now.noise)
    if not (now.moved > 1 or misshapen or regained or scaled):
        return None

    signals = traces.shape[2]
    z = estimator.front_end.span(traces) @ np.array([1, 1j], np.complex64)[:signals]
    cut = replace(
        estimator, front_end=replace(estimator.front_end, trigger_index=estimator.front_end.geometry.before)
    )
    for finding, undone in _simple_changes(z, now, checks, signals):
        then = _Medians.of(cut, checks, np.stack([np.real(undone), np.imag(undone)], axis=2)[..., :signals])
        fits = then.moved <= 1 and then.pulses >= _FEWEST and then.misfit <= then.largest_misfit
        # A noise level may change by itself. It is a gain only if the pulses agree.
        better = (
            then.misfit < now.misfit / 2 - now.counting
            or now.pulses < _FEWEST
            or (now.moved > 1 and then.moved < now.moved / 2)
        )
        no_worse = then.misfit < now.misfit + 2 * then.counting
        if (fits and better) or (finding.cause == _GAIN and scaled and no_worse):
            return finding
    if now.moved > 1 and not now.crowded:
        distance = abs(estimator.front_end.gain * (now.quiescent - checks.quiescent))
        return Verdict(_ELSEWHERE, f"it is {distance:.2f} pulse heights away", PhotonFlag.OPERATING_POINT)
    cause = (
        "the pulses lack the calibration's shape, as with another sample rate, dropped samples, a step in "
        "the baseline or a small turn of the I/Q plane"
    )
    return Verdict(cause, "", PhotonFlag.SHAPE) if misshapen else None


def _simple_changes(
    z: np.ndarray, now: _Medians, checks: RecordChecks, signals: int
) -> Iterator[tuple[Verdict, np.ndarray]]:
    """What may have happened between the cryostat and the file, and the records with that undone."""
    flag, gain = PhotonFlag.OPERATING_POINT, max(now.noise, 1e-12)
    yield Verdict(_GAIN, f"by a factor of {gain:.3g}", flag), z / gain
    if signals == 1:
        yield Verdict("the sign is reversed", "", flag), -z
        return
    yield Verdict("I and Q are swapped", "", flag), 1j * z.conj()
    yield Verdict("Q has the opposite sign", "", flag), z.conj()
    turn = cmath.phase(now.quiescent / checks.quiescent) if checks.quiescent else 0.0
    cause, figures = _ROTATED, f"by {turn:+.2f} rad"
    yield Verdict(cause, figures, flag), z * cmath.exp(-1j * turn)
    yield Verdict(cause, f"{figures}, with a gain of {gain:.3g}", flag), z * cmath.exp(-1j * turn) / gain
