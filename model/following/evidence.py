"""What some samples show of their operating point, whatever their photons' energies and rate.

No trigger is needed. The calmest cells of a few decay times give the quiescent point and the noise. Every
decaying pulse, piled up or not, runs along one circle through that point, whose tangent and curvature come
from a linear fit to means over short boxes.
"""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from .. import robust
from .operating_point import OperatingPoint, as_complex

_CELL_DECAYS = 4
_BOXES_A_DECAY, _FEWEST_BOXES = 3, 9  # the latter in a record that ends early
_NAN = complex(np.nan, np.nan)
_CALM = 10.0  # times the unevenness that a fiftieth of the cells stay under
_MOSTLY_CALM = 0.4  # With fewer calm cells, their levels tell more of tails than of hum.
_ROUGHEST = 5.0  # times the calibration's roughness
_MOST_NOISE_CELLS = 64
_LOWEST, _HIGHEST = 0.12, 1.7  # of the boxes that give the circle, in heights
_CORRELATED_BOXES = 3.0  # those of one pulse share its baseline's error
_LEAST_SCATTER = 0.01  # of a box about the circle, in heights, where too few boxes show their own
_CURVATURE_SCATTER = 0.005  # from run to run
_USUAL_LOSS, _USUAL_LOSS_ERROR = 0.25, 0.2  # per unit of detuning
_FEWEST_RECORDS = 8  # of a steady part
_LEAST_STEP, _LEAST_GAIN_STEP = 0.004, 2e-4  # between two such parts: in heights, and in the gain
_STEP_CHI_SQUARED = 16.0


class Circle(NamedTuple):
    """The points v from the quiescent point, in heights, for which Im(exp(i · angle) / v) = curvature."""

    angle: float
    curvature: float
    covariance: np.ndarray  # of the two


@dataclass(frozen=True)
class Evidence:
    """In the records' units. Two are merged by `after`, which weighs them by `cells`."""

    rest: complex
    scatter: float  # of one cell's level, in I and in Q
    noise: float
    noise_scatter: float  # of one cell's, as a share
    cells: float
    noise_cells: float
    # Sums of products of (Re v, Im v, |v|², 1) over the boxes on pulses, in heights.
    moments: np.ndarray = field(default_factory=lambda: np.zeros((4, 4)))
    brightness: float = 0.0  # the mean of s over all samples, from `rest`

    @classmethod
    def of_pulses(cls, points: np.ndarray, rest: complex = 0j, noise: float = 0.0) -> Self:
        """From points of mean pulses, in heights from the quiescent point, which count as many records."""
        return cls(rest, 0.0, noise, 0.5, 1, 1e4, 1e3 * _moments(points))

    @classmethod
    def of_point(cls, point: OperatingPoint, height: float) -> Self:
        """What the samples of a calibration showed, in another one's heights."""
        s = np.linspace(0.1, 1, 6)
        return cls.of_pulses(point.unit / height * s / (1 + point.bend * s), point.rest, point.noise)

    @property
    def rest_error(self) -> float:
        return self.scatter / math.sqrt(self.cells)

    @property
    def noise_error(self) -> float:
        return 1.25 * self.noise_scatter / math.sqrt(self.noise_cells)

    @property
    def boxes(self) -> float:
        return float(self.moments[3, 3])

    @property
    def direction(self) -> complex:
        """The mean of the boxes on pulses, or 0 without any."""
        return complex(*self.moments[3, :2]) / max(self.boxes, 1)

    def after(self, earlier: Self, memory: float) -> Self:
        """Merged with `earlier` evidence, which keeps the share `memory` of its weight."""
        cells, noise_cells = (
            self.cells + memory * earlier.cells,
            self.noise_cells + memory * earlier.noise_cells,
        )
        share, noise_share = self.cells / cells, self.noise_cells / noise_cells
        return type(self)(
            earlier.rest + share * (self.rest - earlier.rest),
            earlier.scatter + share * (self.scatter - earlier.scatter),
            earlier.noise + noise_share * (self.noise - earlier.noise),
            earlier.noise_scatter + noise_share * (self.noise_scatter - earlier.noise_scatter),
            cells,
            noise_cells,
            self.moments + memory * earlier.moments,
            earlier.brightness + share * (self.brightness - earlier.brightness),
        )

    def mirrored(self, factor: complex) -> Self:
        """As if the samples had been factor · conj(z), with |factor| = 1."""
        mirror = np.eye(4)
        mirror[:2, :2] = [[factor.real, factor.imag], [factor.imag, -factor.real]]
        changed = {"rest": factor * self.rest.conjugate(), "moments": mirror @ self.moments @ mirror.T}
        return type(self)(**vars(self) | changed)

    def circle(self) -> Circle | None:
        """Fitted as y = tilt · x + bow · |v|², with x along the mean pulse. None without pulses."""
        if self.boxes < 3 or not self.direction:
            return None
        along = self.direction / abs(self.direction)
        turn = np.array([[along.real, along.imag, 0], [0, 0, 1], [-along.imag, along.real, 0]])
        moments = turn @ self.moments[:3, :3] @ turn.T
        inverse = np.linalg.inv(moments[:2, :2] + 1e-6 * np.eye(2))
        tilt, bow = solution = inverse @ moments[:2, 2]
        variance = (max(moments[2, 2] - solution @ moments[:2, 2], 0) + 4 * _LEAST_SCATTER**2) / self.boxes
        cosine = 1 / math.hypot(1, tilt)
        slopes = np.array([[cosine**2, 0], [bow * tilt * cosine**3, -cosine]])
        covariance = _CORRELATED_BOXES * variance * slopes @ inverse @ slopes.T
        return Circle(cmath.phase(along) + math.atan(tilt), float(-bow * cosine), covariance)


@dataclass(frozen=True)
class Survey:
    """Rows of samples, reduced to what `Evidence` needs. A row is a record, or a stretch of a stream."""

    levels: np.ndarray  # (rows, cells), complex
    calm: np.ndarray  # (rows, cells)
    noise: np.ndarray  # (rows, cells); NaN for the cells that were not looked at
    roughness: np.ndarray  # likewise: the variance of a cell's quarters, over that of its samples
    boxes: np.ndarray  # (rows, boxes), complex
    cell: int  # samples
    box: int
    point: OperatingPoint

    @classmethod
    def of(cls, quiet: np.ndarray, pulses: np.ndarray, point: OperatingPoint) -> Self:
        """Both are (rows, samples, signals): where quiet cells are sought, and where pulses are."""
        z = as_complex(quiet)
        box = max(min(round(point.decay_samples / _BOXES_A_DECAY), pulses.shape[1] // _FEWEST_BOXES), 1)
        cell = min(cell_samples(point.decay_samples), z.shape[1])
        cells = z[:, z.shape[1] % cell :].reshape(len(z), -1, cell)
        quarters = _box_means(cells, max(cell // 4, 1))
        whole = _box_means(cells, cell) if cell % 4 else _box_means(quarters, 4)
        uneven = (np.abs(quarters - whole) ** 2).mean(axis=2)
        calm = uneven <= _CALM * np.sort(uneven, axis=None)[uneven.size // 50 + (uneven.size > 1)]
        # The second half of a long cell holds less of any tail.
        levels = whole[..., 0] if cell < 2 * point.decay_samples else quarters[..., 2:].mean(axis=2)

        noise, roughness = np.full((2, *calm.shape), np.nan)
        chosen = np.nonzero(calm)
        if len(z) == 1:
            chosen = tuple(axis[:: -(-len(axis) // _MOST_NOISE_CELLS)] for axis in chosen)
        some = cells[(*chosen, slice(-point.noise_samples, None))]
        some = (some - some.mean(axis=1, keepdims=True)).view(np.float32)
        noise[chosen] = np.sqrt(2 * np.einsum("nt,nt->n", some, some) / some.shape[1])
        roughness[chosen] = uneven[chosen] / np.maximum(noise[chosen] ** 2, 1e-60)
        # Where every cell holds a pulse, even the calmest is rougher than noise is.
        rough = roughness > _ROUGHEST * point.roughness
        noise[rough] = np.nan
        calm &= np.isfinite(noise) if rough.sum() > len(chosen[0]) / 5 else ~rough
        boxes = _box_means(z if pulses is quiet else as_complex(pulses), box)
        return cls(levels.astype(np.complex128), calm, noise, roughness, boxes, cell, box, point)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        parts = (self.levels[rows], self.calm[rows], self.noise[rows], self.roughness[rows], self.boxes[rows])
        return type(self)(*parts, self.cell, self.box, self.point)

    @property
    def mostly_calm(self) -> bool:
        return bool(self.calm.mean() >= _MOSTLY_CALM)

    def row_levels(self) -> np.ndarray:
        """Each row's quiescent level, or NaN where it has no calm cell."""
        counts = self.calm.sum(axis=1)
        return np.where(counts > 0, (self.levels * self.calm).sum(axis=1) / np.maximum(counts, 1), _NAN)

    def level_at(self, samples: np.ndarray) -> np.ndarray:
        """The quiescent level through a stream's only row."""
        calm = np.flatnonzero(self.calm[0])
        return np.interp(samples, (calm + 0.75) * self.cell, self.levels[0, calm])

    def evidence(self, height: float, in_stream: bool = False) -> Evidence | None:
        """None without a calm cell."""
        levels, noise = self.levels[self.calm], self.noise[np.isfinite(self.noise)]
        if not len(noise):
            return None
        typical, noise_sigma = robust.median_and_sigma(noise)
        (re, re_sigma), (im, im_sigma) = map(robust.median_and_sigma, (np.real(levels), np.imag(levels)))
        # A few cells cannot show their own scatter, which is at least that of white noise.
        white = typical / math.sqrt(self.cell)
        scatter = max(math.hypot(re_sigma, im_sigma) / math.sqrt(2), white * (1 + 3 / len(levels)), 1e-30)
        near = levels[np.abs(levels - complex(re, im)) <= 4.5 * scatter]
        rest = complex(near.mean()) if len(near) else complex(re, im)
        if not self.mostly_calm:
            own = rest
        elif in_stream:
            own = self.level_at((np.arange(self.boxes.shape[1]) + 0.5) * self.box)
        else:
            own = np.nan_to_num(self.row_levels() - rest)[:, None] + rest
        # A short baseline's own noise would only blur the circle.
        trust = max(1 - (white / scatter) ** 2, 0)
        v = (self.boxes - rest - trust * (own - rest)) / height
        size = np.abs(v)
        lowest = max(_LOWEST, 4 * typical / math.sqrt(self.box) / height)
        before, now, following = size[:, :-2], size[:, 1:-1], size[:, 2:]
        decaying = (
            (before > now) & (now > following) & (before < _HIGHEST) & (before + following > 2 * lowest)
        )
        noise_scatter = max(noise_sigma / (typical or 1), 0.5 / math.sqrt(self.cell))
        moments = _moments(v[:, 1:-1][decaying])
        signal = ((self.boxes if in_stream else self.levels) - rest) / self.point.unit
        brightness = float(abs(np.mean(signal / (1 - self.point.bend * signal * (np.abs(signal) < 1)))))
        return Evidence(rest, scatter, typical, noise_scatter, len(levels), len(noise), moments, brightness)


def cell_samples(decay_samples: float) -> int:
    return 4 * max(round(_CELL_DECAYS * decay_samples / 4), 4)


def _moments(points: np.ndarray) -> np.ndarray:
    terms = np.stack([np.real(points), np.imag(points), np.abs(points) ** 2, np.ones(len(points))])
    return terms @ terms.T


def with_circle(point: OperatingPoint, evidence: list[Evidence], signals: int) -> OperatingPoint:
    """Turned along the mean of these circles, and with its curvature. The evidence is in heights of `point`.

    The far point is put where a usual ratio of loss to detuning would put it, with the tone on resonance.
    """
    height, circles = abs(point.unit), [circle for each in evidence if (circle := each.circle())]
    if signals == 1 or not circles:
        return replace(point, unit=cmath.rect(height, cmath.phase(sum(each.direction for each in evidence))))
    # The short arc of a faint line hardly shows its curvature, and an error in that tilts its tangent.
    weights = [1 / (circle.covariance[1, 1] + _CURVATURE_SCATTER**2) for circle in circles]
    curvature = float(np.average([circle.curvature for circle in circles], weights=weights)) or 1e-6
    angles = [
        circle.angle + weight * circle.covariance[0, 1] * (curvature - circle.curvature)
        for circle, weight in zip(circles, weights, strict=True)
    ]
    bend = complex(_USUAL_LOSS * abs(curvature), curvature)
    return replace(
        point,
        unit=cmath.rect(height, cmath.phase(sum(cmath.exp(1j * angle) for angle in angles))),
        bend=bend,
        bend_error=_USUAL_LOSS_ERROR * abs(curvature),
        detuning=math.copysign(1, curvature) * 1j * abs(bend) / bend,
    )


def pulse_samples(decay_samples: float) -> int:
    """How much of a record, from its trigger on, shows the circle."""
    return round(3 * decay_samples) + 8


def _box_means(z: np.ndarray, box: int) -> np.ndarray:
    count = z.shape[-1] // box
    return z[..., : count * box].reshape(*z.shape[:-1], count, box) @ np.full(box, 1 / box, np.complex64)


def steady_parts(levels: np.ndarray, point: OperatingPoint, first: int = 0) -> list[slice]:
    """Cuts records in two where their quiescent levels differ most, until no difference would matter."""
    known = np.flatnonzero(np.isfinite(levels))
    if len(known) >= 2 * _FEWEST_RECORDS:
        centred = levels[known] - levels[known].mean()
        before = np.arange(_FEWEST_RECORDS, len(known) - _FEWEST_RECORDS + 1)
        weights = before * (len(known) - before) / len(known)
        steps = np.abs(centred.cumsum()[before - 1]) / weights
        best = int(np.argmax(steps**2 * weights))
        steepest = max((abs(slope.value) for slope in point.slopes.values()), default=0.0)
        least = min(_LEAST_STEP, _LEAST_GAIN_STEP / (steepest or 1e-9)) * abs(point.unit)
        if steps[best] > least and steps[best] ** 2 * weights[best] > _STEP_CHI_SQUARED * centred.var():
            cut = int(known[before[best]])
            return steady_parts(levels[:cut], point, first) + steady_parts(levels[cut:], point, first + cut)
    return [slice(first, first + len(levels))]
