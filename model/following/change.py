"""What has changed since a calibration, and the map of I and Q that undoes it.

The quiescent point alone cannot tell a drift of the tone, which changes every pulse, from an offset of the
mixer, which changes none. The pulses' circle and the noise can, since each cause leaves its own pattern:

    cause                      quiescent point      tangent   curvature   noise
    the tone drifts            along the loop       turns
    the mixer's offset moves   anywhere
    the readout's gain         scales                         scales      scales
    the readout's phase        turns                turns

Each cause has a few Gaussian priors, from "as usual" to "gross". Every combination is fitted by Gauss-Newton
steps and weighed by its marginal likelihood. Their mean gives the map, and their spread its error.
"""

import cmath
import functools
import itertools
import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from ..jit import cached_jit
from .evidence import Evidence
from .operating_point import OperatingPoint

_USUAL_DETUNING = 0.15  # in half linewidths
_PLAINLY_USUAL = 5.0  # a χ² under which no rarer cause need be tried
_NEARLY = 0.15
_TYPICAL_S = 0.6  # the part of a pulse that says most of its energy
_STEPS, _NUDGE = 5, 1e-6


class Cause(IntEnum):
    """The fitted parameters."""

    DETUNING = 0  # in s
    SIDEWAYS = 1  # the angle of that from `OperatingPoint.detuning`
    OFFSET_RE = 2
    OFFSET_IM = 3
    GAIN = 4  # its logarithm
    TURN = 5  # about the origin
    TWIST = 6  # a turn about the quiescent point, as where the readout subtracts a centre
    NOISE = 7  # the logarithm of a change of its own


@dataclass(frozen=True)
class Change:
    """Samples are restored by z → point.rest + unit · v / (factor + bow · v), with v = (z - rest) / unit."""

    point: OperatingPoint
    values: np.ndarray  # by `Cause`
    unusual: np.ndarray  # the probability that each is beyond its usual size
    surprise: float  # -2 ln of the marginal likelihood
    misfit: float  # the χ² of the evidence and the priors
    effect: float  # how far a pulse is from the calibration's, as a share, if nothing is undone
    sure_effect: float  # what that exceeds with a probability of 0.7
    effect_error: float  # of either, if the likeliest causes are the right ones
    error: float  # the relative standard error of the energies, once it is undone
    doubt: float  # the part of that which is not the far point's, and so cannot be measured by later lasers

    @classmethod
    def of(cls, point: OperatingPoint, evidence: Evidence) -> Self:
        widths, log_prior = _priors(
            abs(point.bend), point.detuning_error, point.offset_scatter, point.noise_error
        )
        seen, covariance = _seen(point, evidence)
        fit = _fit(point, seen, covariance, widths[:1])
        if fit[2][0] > _PLAINLY_USUAL:
            fit = _fit(point, seen, covariance, widths)
        values, spread, misfit, surprise = fit
        surprise = np.nan_to_num(surprise - 2 * log_prior[: len(values)], nan=np.inf)
        best = int(np.argmin(surprise))
        weights = np.exp((surprise[best] - surprise) / 2)
        weights /= weights.sum()

        # The mean of those that nearly agree, so that the map does not jump from one cause to another.
        near = weights * (np.abs(values - values[best]).max(axis=1) < _NEARLY)
        mean = near @ np.nan_to_num(values) / near.sum()
        factor, bow, _ = _map(point, mean)
        w = _TYPICAL_S / (1 + point.bend * _TYPICAL_S)
        pulse = complex(w * factor / (1 - bow * w))
        likely = np.flatnonzero(weights > 1e-4)
        factors, bows, _ = _map(point, _nudged(values[likely]))
        restored = point.linear(pulse / (factors + bows * pulse)) / _TYPICAL_S
        slopes = np.real(restored[:, 1:] - restored[:, :1]) / _NUDGE
        variances = np.einsum("hi,hij,hj->h", slopes, spread[likely], slopes)
        effects = np.abs(point.linear(w * factors[:, 0] / (1 - bows[:, 0] * w)) / _TYPICAL_S - 1)
        variance = weights[likely] @ (variances + np.real(restored[:, 0] - 1) ** 2)
        # A far point that is wrong by η along the circle leaves a gain of 2η for each unit of detuning.
        unknown = 2 * point.bend_error * mean[Cause.DETUNING]
        return cls(
            point,
            mean,
            weights @ (widths[: len(values)] > widths[0]),
            float(surprise[best]),
            float(misfit[best]),
            float(weights[likely] @ effects),
            float(np.sort(effects)[np.searchsorted(weights[likely][effects.argsort()].cumsum(), 0.3)]),
            math.sqrt(max(variances[likely == best][0], 0)),
            math.sqrt(variance + unknown**2),
            math.sqrt(max(variance, 0)),
        )

    @property
    def linewidths(self) -> float:
        return float(self.values[Cause.DETUNING] * abs(self.point.bend) / 2)

    @property
    def drift(self) -> float:
        """What may tell the gain: the detuning in s, or without a loop the rise of the level in heights."""
        return float(self.values[Cause.DETUNING if self.point.bend else Cause.OFFSET_RE])

    @property
    def offset(self) -> float:
        return math.hypot(*self.values[[Cause.OFFSET_RE, Cause.OFFSET_IM]])

    def less(self, shift: float) -> Self:
        """Leaving this much of the detuning as it is."""
        values = self.values.copy()
        values[Cause.DETUNING] -= shift
        return replace(self, values=values)

    def restore(self, samples: np.ndarray, rest: complex) -> np.ndarray:
        """Samples of (..., signals) that rest at `rest`, as the calibration would have seen them."""
        point, (factor, bow, shift) = self.point, _map(self.point, self.values)
        flat = np.ascontiguousarray(samples, np.float32).ravel()
        if samples.shape[-1] == 1:
            scale = np.float32(1 / np.real(factor))
            return ((flat - np.float32(rest.real)) * scale + np.float32(point.rest.real)).reshape(
                samples.shape
            )
        restored = np.empty_like(flat)
        if point.kerr:
            terms = (factor, point.bend - bow, point.bend, shift, point.kerr)
            _undo_driven(flat, restored, rest, point.rest, point.unit, tuple(map(complex, terms)))
        else:
            terms = (rest, point.rest, factor, bow / point.unit)
            _undo(flat, restored, np.array(terms, np.complex64).view(np.float32))
        return restored.reshape(samples.shape)


@functools.lru_cache(maxsize=8)
def _priors(bend: float, sideways: float, offset: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """(combinations, causes) of standard deviations, the usual one first, and the log of each one's odds."""
    detuning = min(_USUAL_DETUNING / bend, 0.4) if bend else 0
    offsets = [(offset, 0.9), (max(0.05, 3 * offset), 0.05), (0.3, 0.05)]
    # For each group of causes: their standard deviations, and the probability of those.
    groups = [
        [((detuning, sideways), 0.4), ((detuning, 0.3), 0.15), ((detuning / 25, sideways), 0.45)][
            : 3 if bend else 1
        ],
        [((width, width), probability) for width, probability in offsets],
        [((0,), 0.86), ((0.04,), 0.1), ((0.3,), 0.04)][:: 1 if bend else 2],
        [((0.003,), 0.86), ((0.07,), 0.12), ((1.5,), 0.02)] if bend else [((0,), 1)],
        [((0,), 0.85), ((0.04,), 0.15)][: 2 if bend else 1],
        [((noise,), 0.85), ((0.25,), 0.15)],
    ]
    widths, log_prior = np.zeros((1, 0)), np.zeros(1)
    for group in groups:
        options, probabilities = map(np.array, zip(*group, strict=True))
        widths = np.c_[widths.repeat(len(group), axis=0), np.tile(options, (len(widths), 1))]
        log_prior = np.add.outer(log_prior, np.log(probabilities)).ravel()
    return widths, log_prior


def _seen(point: OperatingPoint, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The quiescent point in w, the tangent's angle, the curvature and ln noise, and their covariance."""
    rest = (evidence.rest - point.rest) / point.unit
    seen = np.array([rest.real, rest.imag, 0, point.bend.imag, 0])
    covariance = np.diag([*[(evidence.rest_error / abs(point.unit)) ** 2] * 2, 1e4, 1e4, 1e4])
    if point.bend and (circle := evidence.circle()):
        seen[2:4] = cmath.phase(cmath.exp(1j * circle.angle) / point.unit), circle.curvature
        # Real pulses leave the circle a little: at its start, and independently at half a height.
        covariance[2:4, 2:4] = circle.covariance + point.angle_error**2 * np.array([[1, 2], [2, 8]])
    if point.noise and evidence.noise:
        seen[4], covariance[4, 4] = math.log(evidence.noise / point.noise), evidence.noise_error**2
    return seen, covariance


def _map(point: OperatingPoint, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The map's factor and bow, and the quiescent point's s, for parameters of shape (..., causes)."""
    shift = x[..., Cause.DETUNING] * point.detuning * (1 + 1j * x[..., Cause.SIDEWAYS])
    nearer = 1 / (1 + point.bend * shift)  # the distance to the far point, over the calibration's
    readout = np.exp(x[..., Cause.GAIN] + 1j * (x[..., Cause.TURN] + x[..., Cause.TWIST]))
    return readout * nearer**2, point.bend * (1 - nearer), shift


def _expected(point: OperatingPoint, x: np.ndarray) -> np.ndarray:
    """What `_seen` would give."""
    factor, bow, shift = _map(point, x)
    readout, origin = np.exp(x[..., Cause.GAIN] + 1j * x[..., Cause.TURN]), point.rest / point.unit
    rest = readout * (origin + shift / (1 + point.bend * shift)) - origin
    rest = rest + x[..., Cause.OFFSET_RE] + 1j * x[..., Cause.OFFSET_IM]
    angle = x[..., Cause.TURN] + x[..., Cause.TWIST] - 2 * np.angle(1 + point.bend * shift)
    curvature = np.imag(point.bend - bow) / np.abs(factor)
    return np.stack([rest.real, rest.imag, angle, curvature, x[..., Cause.GAIN] + x[..., Cause.NOISE]], -1)


def _nudged(x: np.ndarray) -> np.ndarray:
    return x[:, None] + _NUDGE * np.eye(len(Cause) + 1, len(Cause), -1)


def _fit(
    point: OperatingPoint, seen: np.ndarray, covariance: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each prior: the parameters, their covariance, χ², and -2 ln of the marginal likelihood."""
    x = np.zeros(widths.shape)
    x[:, Cause.GAIN] = np.where(widths[:, Cause.GAIN] > 0.1, seen[4], 0)
    x[:, Cause.TURN] = np.where(widths[:, Cause.TURN] > 1, seen[2], 0)
    steps = itertools.count(1)
    while True:
        expected = _expected(point, _nudged(x))
        slopes = (expected[:, 1:] - expected[:, :1]) / _NUDGE  # (priors, causes, 5)
        missed = seen - expected[:, 0] + np.einsum("hc,hcs->hs", x, slopes)
        pull = slopes * widths[..., None] ** 2
        total = covariance + slopes.transpose(0, 2, 1) @ pull
        inverse = np.linalg.inv(total)
        weighted = np.einsum("hst,ht->hs", inverse, missed)
        moved, x = x, np.einsum("hcs,hs->hc", pull, weighted).clip(-6, 6)
        if next(steps) == _STEPS or np.abs(x - moved).max() < 0.01:
            break
    spread = widths[..., None] ** 2 * np.eye(len(Cause)) - pull @ inverse @ pull.transpose(0, 2, 1)
    # At the solution itself, since a fit that has not converged promises more than it keeps.
    left = seen - _expected(point, x)
    misfit = np.einsum("hs,st,ht->h", left, np.linalg.inv(covariance + 1e-6 * np.eye(5)), left)
    misfit += ((x / np.maximum(widths, 1e-30)) ** 2).sum(axis=1)
    return x, spread, misfit, misfit + np.linalg.slogdet(total)[1]


@cached_jit(nogil=True, fastmath={"contract"}, error_model="numpy")
def _undo(samples: np.ndarray, restored: np.ndarray, terms: np.ndarray) -> None:
    """to + v / (factor + bow · v), with v = z - start. Real and imaginary parts alternate."""
    start_re, start_im, to_re, to_im = terms[0], terms[1], terms[2], terms[3]
    factor_re, factor_im, bow_re, bow_im = terms[4], terms[5], terms[6], terms[7]
    for k in range(len(samples) // 2):
        x, y = samples[2 * k] - start_re, samples[2 * k + 1] - start_im
        re, im = factor_re + bow_re * x - bow_im * y, factor_im + bow_re * y + bow_im * x
        scale = np.float32(1) / (re * re + im * im + np.float32(1e-6))
        restored[2 * k] = to_re + (x * re + y * im) * scale
        restored[2 * k + 1] = to_im + (y * re - x * im) * scale


@cached_jit(nogil=True, fastmath={"contract"}, error_model="numpy")
def _undo_driven(
    samples: np.ndarray,
    restored: np.ndarray,
    start: complex,
    to: complex,
    unit: complex,
    terms: tuple[complex, ...],
) -> None:
    """A drift adds a constant to s less the drive's part. That is undone, and the drive's part put back."""
    factor, local_bend, bend, shift, kerr = terms

    def stored(s: complex) -> float:
        distance = 1 + bend * s
        return 1 / max(distance.real**2 + distance.imag**2, 0.5)

    def over(top: complex, bottom: complex) -> complex:
        return top * bottom.conjugate() * (1 / (bottom.real**2 + bottom.imag**2 + 1e-12))

    inverse_unit, at_rest = over(1 + 0j, unit), stored(shift)
    for k in range(len(samples) // 2):
        v = (complex(samples[2 * k], samples[2 * k + 1]) - start) * inverse_unit
        s = over(v, factor - local_bend * v)
        low_power = s - kerr * (stored(s + shift) - at_rest)
        for _ in range(3):
            s += 0.75 * (low_power + kerr * (stored(s) - 1) - s)
        z = to + unit * over(s, 1 + bend * s)
        restored[2 * k], restored[2 * k + 1] = z.real, z.imag
