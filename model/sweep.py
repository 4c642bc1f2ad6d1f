"""A frequency sweep across one resonance, and the loop that it traces.

With f the frequency and x = f − tone, the fitted transmission is

    z = offset + exp(−2πi delay x) (1 + tilt x + curvature x²) (far − dip / (1 + iy))
    y = 2 (f − resonance) / linewidth + 2a / (1 + y²)

`offset`, `far`, `dip` and `curvature` are complex, so the loop may be turned and asymmetric, on a standing
wave. The second equation is the kinetic-inductance nonlinearity of a hard-driven resonator, which bifurcates
at a = 0.77. A mixer that conjugates z changes the signs of the linewidth and of a.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

FEWEST_POINTS = 16

# The parameters are the real and imaginary parts of offset, far, dip and curvature, and then these three,
# the phase of the delay and the tilt. Frequencies are in rough linewidths, and z is in units of its RMS.
_CENTRE, _WIDTH, _NONLINEARITY = 8, 9, 10

# On each side of the tone. The narrower windows are tried only if a neighbour or the like spoils the fit.
_WINDOWS_LINEWIDTHS = (8, 4, 2.5)
_UNCORRELATED = 0.4
_FINEST = 1e-6
_CURVATURE_PRIOR = 0.003
_FARTHEST_LINEWIDTHS = 3  # of the resonance from the tone
_LEAST_WING_LINEWIDTHS = 0.75  # swept on each side of the resonance
_OFFSET_PRIOR = 0.3  # of the transmission. Without delay, a sweep cannot tell the offset from `far`.
_MOST_ERROR, _MOST_MISFIT = 0.1, 0.2  # in diameters


@dataclass(frozen=True)
class Loop:
    """The resonance circle as the records see it: in their units, with the cable's phase at the tone."""

    far_point: complex  # z∞, where the tone would sit if the resonance were far away
    far_point_error: float  # the RMS distance from the truth
    diameter: float
    resonance_hz: float  # at low power
    linewidth_hz: float
    delay_s: float
    nonlinearity: float  # a
    detuning: complex  # how far 1 / (z∞ − z) moves for half a linewidth of detuning


@dataclass(frozen=True)
class Sweep:
    samples: NDArray[np.complexfloating]  # (points,), in the records' units
    frequency_hz: NDArray[np.float64]  # (points,), in any order
    tone_hz: float

    def fit(self) -> Loop | None:
        """The loop of the resonance at the tone, or None unless the sweep shows one clearly."""
        usable = np.isfinite(self.samples) & np.isfinite(self.frequency_hz)
        order = np.argsort(self.frequency_hz[usable], kind="stable")
        x_hz = self.frequency_hz[usable][order].astype(np.float64) - self.tone_hz
        z = self.samples[usable][order].astype(np.complex128)
        if len(np.unique(x_hz)) < FEWEST_POINTS or not x_hz[0] < 0 < x_hz[-1]:
            return None
        scale = float(np.sqrt(np.mean(np.abs(z) ** 2)))
        if np.std(z) <= _FINEST * scale or (guess := _search(x_hz, z / scale)) is None:
            return None
        unit_hz, linear = guess
        # A bifurcated resonance jumps, and a fit that starts from a linear one cannot move a jump.
        driven = linear.copy()
        driven[_CENTRE], driven[_NONLINEARITY] = linear[_CENTRE] + 1, linear[_WIDTH]
        fits: list[_Fit] = []
        for window, start in product(_WINDOWS_LINEWIDTHS, (linear, driven)):
            near = np.abs(x_hz) <= window * unit_hz
            if near.sum() < FEWEST_POINTS or any(fit.correlation < _UNCORRELATED for fit in fits):
                break
            fits.append(_Fit.of(x_hz[near] / unit_hz, z[near] / scale, start))
        best = min((fit for fit in fits if fit.is_resonance), key=lambda fit: fit.error, default=None)
        if best is None:
            return None
        offset, far, dip, _ = best.parameters[:_CENTRE].view(np.complex128)
        centre, width, nonlinearity, turn, _ = best.parameters[_CENTRE:]
        return Loop(
            far_point=complex(scale * (offset + far)),
            far_point_error=scale * best.error,
            diameter=float(scale * abs(dip)),
            resonance_hz=float(self.tone_hz + unit_hz * centre),
            linewidth_hz=float(unit_hz * abs(width)),
            delay_s=float(turn / (2 * np.pi * unit_hz)),
            nonlinearity=float(nonlinearity * np.sign(width)),
            detuning=complex(1j * np.sign(width) / (scale * dip)),
        )


def driven_detunings(low_power: ArrayLike, nonlinearity: float) -> NDArray[np.float64]:
    """The least and the greatest y that solve y = low_power + 2a / (1 + y²), along a new first axis.

    Both are in half linewidths. They differ only where the resonator is bistable.
    """
    y0 = np.asarray(low_power, np.float64)
    # With y = t + y0 / 3 the cubic is t³ + 3pt − 2q = 0.
    p, q = 1 / 3 - y0**2 / 9, y0**3 / 27 + y0 / 3 + nonlinearity
    discriminant = q**2 + p**3
    root = np.sqrt(np.abs(discriminant))
    cube = np.cbrt(q + np.copysign(root, q))
    single = cube - p / np.where(cube == 0, 1, cube)
    third, radius = np.arctan2(root, q) / 3, 2 * np.sqrt(np.abs(p))
    outer = radius * np.cos([third + 2 * np.pi / 3, third])
    return np.where(discriminant >= 0, single, outer) + y0 / 3


def _search(x_hz: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The linewidth, and in its units the parameters, of the best linear resonance on a grid.

    Each is judged by the likelihood that it gains over a straight background, within its own window.
    """
    best, most_gain = None, 0.0
    span_hz = x_hz[-1] - x_hz[0]
    for unit_hz in span_hz / 2 ** np.arange(1, np.log2(len(x_hz)), 0.5):
        near = np.abs(x_hz) <= _WINDOWS_LINEWIDTHS[0] * unit_hz
        x, w = x_hz[near] / unit_hz, z[near]
        if len(np.unique(x)) < FEWEST_POINTS:
            break
        # The wings give the delay roughly, and the background's slope takes up the rest.
        phase, lag = np.unwrap(np.angle(w)), len(x) // 8
        apart = x[lag:] - x[:-lag]
        turn = -np.median((phase[lag:] - phase[:-lag])[apart > 0] / apart[apart > 0])
        w = w * np.exp(1j * turn * x)
        background, _ = np.linalg.qr(np.vander(x, 2))
        centres = np.arange(-_FARTHEST_LINEWIDTHS, _FARTHEST_LINEWIDTHS + 0.1, 0.25)
        centre, width = np.tile(centres, 2), np.repeat([1, -1], len(centres))
        shapes = 1 / (1 + 2j * (x - centre[:, None]) / width[:, None])
        bent, left = (each - each @ background @ background.T for each in (shapes, w))
        overlap, power, total = bent.conj() @ left, np.sum(np.abs(bent) ** 2, 1), np.vdot(left, left).real
        explained = np.abs(overlap) ** 2 / power
        n = np.argmax(explained)
        if total > 0 and (gain := -len(x) * np.log(max(1 - explained[n] / total, 1e-12))) > most_gain:
            dip = -overlap[n] / power[n]
            slope, far = np.polyfit(x, w + dip * shapes[n], 1)
            rest = [centre[n], width[n], 0, turn - (slope / far).imag, 0]
            best, most_gain = (unit_hz, np.r_[np.array([0, far, dip, 0]).view(np.float64), rest]), gain
    return best


def _misses(parameters: np.ndarray, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model less the samples, and its (points, parameters) slopes.

    A bistable point is taken to be on the nearer branch.
    """
    offset, far, dip, curvature = parameters[:_CENTRE].view(np.complex128)
    centre, width, nonlinearity, turn, tilt = parameters[_CENTRE:]
    low_power, phase = 2 * (x - centre) / width, np.exp(-1j * turn * x)
    background = phase * (1 + tilt * x + curvature * x**2)
    branches = driven_detunings(low_power, nonlinearity)
    low, high = np.abs(offset + background * (far - dip / (1 + 1j * branches)) - z)
    y = np.where(low <= high, *branches)
    field, stored = 1 / (1 + 1j * y), 1 / (1 + y**2)
    loop = far - dip * field
    by_detuning = 1j * background * dip * field**2 / np.maximum(1 + 4 * nonlinearity * y * stored**2, 1e-3)
    by_complex = [np.ones_like(z), background, -background * field, phase * x**2 * loop]
    slopes = [part * slope for slope in by_complex for part in (1, 1j)]
    slopes += [-2 * by_detuning / width, -low_power * by_detuning / width, 2 * stored * by_detuning]
    slopes += [-1j * x * background * loop, phase * x * loop]
    return offset + background * loop - z, np.array(slopes).T


@dataclass(frozen=True)
class _Fit:
    parameters: np.ndarray
    error: float  # of the far point
    correlation: float  # between the misses of neighbouring points
    is_resonance: bool

    @classmethod
    def of(cls, x: np.ndarray, z: np.ndarray, start: np.ndarray) -> Self:
        from scipy.optimize import least_squares

        prior = np.zeros((4, len(start)))
        prior[range(4), [0, 1, 6, 7]] = np.repeat([1 / _OFFSET_PRIOR, 1 / _CURVATURE_PRIOR], 2)

        def residuals(parameters: np.ndarray, noise: float) -> np.ndarray:
            misses = _misses(parameters, x, z)[0] / noise
            return np.concatenate([misses.real, misses.imag, prior @ parameters])

        def slopes(parameters: np.ndarray, noise: float) -> np.ndarray:
            each = _misses(parameters, x, z)[1] / noise
            return np.concatenate([each.real, each.imag, prior])

        # The second pass knows the noise, and so which points a photon or a jump has thrown off.
        fitted, noise = start, 1.0
        options: dict[str, Any] = {
            "jac": slopes,
            "loss": "soft_l1",
            "f_scale": 2,
            "ftol": 1e-3,
            "max_nfev": 40,
        }
        for _ in range(2):
            noise = max(np.median(np.abs(_misses(fitted, x, z)[0])), _FINEST)
            fitted = least_squares(residuals, fitted, args=(noise,), **options).x

        misses = _misses(fitted, x, z)[0]
        misses /= np.maximum(1, np.abs(misses) / (4 * noise))
        power = max(np.vdot(misses, misses).real, _FINEST**2)
        # Misses that run together are a fault of the model, and count as fewer independent points.
        correlation = np.clip(np.vdot(misses[1:], misses[:-1]).real / power, 0, 1 - 2 / len(x))
        sigma = np.sqrt(power / (2 * len(x) - len(fitted)) * (1 + correlation) / (1 - correlation))
        spread = np.linalg.pinv(slopes(fitted, sigma))
        error = float(np.linalg.norm(spread[:2] + spread[2:4]))

        diameter, width = np.hypot(*fitted[4:6]), abs(fitted[_WIDTH])
        deepest = fitted[_CENTRE] - fitted[_NONLINEARITY] * fitted[_WIDTH]
        is_resonance = (
            error < _MOST_ERROR * diameter
            and np.sqrt(power / len(x)) < _MOST_MISFIT * diameter
            and abs(deepest) < _FARTHEST_LINEWIDTHS * width
            and min(deepest - x[0], x[-1] - deepest) > _LEAST_WING_LINEWIDTHS * width
            and np.sum(np.abs(x - deepest) < width) >= 3
        )
        return cls(fitted, error, float(correlation), bool(is_resonance))
