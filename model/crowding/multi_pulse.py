"""The multi-pulse fit: the peer that a network for crowded data is measured against.

After J. W. Fowler et al., "Microcalorimeter spectroscopy at high pulse rates: a multi-pulse fitting
technique" (2015). The linearised samples y round a photon, averaged in boxes, are fitted by generalised least
squares with one pulse for each trigger, each pulse's derivative by time, the tail of all that came before,
and an error in the quiescent point:

    a = (Mᵀ C⁻¹ M + P)⁻¹ Mᵀ C⁻¹ (y - M h)  + h

h is what the trigger made of each pulse, and P a weak prior about that. Fowler's noise is stationary. Here
C = inner + G · outer · G, with G the noise gain at each box's expected level, so the fit knows all that the
network's training does. The recombination filter colours the noise, so it is undone in y and M first.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from ..jit import cached_jit
from .noise_spectra import NoiseSpectra
from .stream import TailFrontEnd

_MOST_PULSES = 16  # in one fit
_TAIL_ERROR = 0.15  # the prior's width on the earlier photons' tail, as a share of it
_REST_ERROR = 0.003  # on an error in a record's quiescent point, in units of the highest line
_LEAST_REST_ERROR = 1e-5
_TIME_ERROR = 0.25  # and on a pulse's time, in rise times


@dataclass(frozen=True)
class MultiPulse:
    front_end: TailFrontEnd
    template: np.ndarray  # (samples, 2): the mean y of unit amplitude, from `geometry.onset` before its edge
    noise: NoiseSpectra
    before: int  # boxes that are fitted
    after: int

    @classmethod
    def fit(
        cls, front_end: TailFrontEnd, noise: NoiseSpectra, pulses: np.ndarray, amplitude: np.ndarray
    ) -> Self:
        """From lone (pulses, samples, 2) of y, cut as the template is, and their lines' amplitudes."""
        template = np.tensordot(amplitude / (amplitude @ amplitude), pulses, 1)
        geometry = front_end.geometry
        return cls(front_end, template.astype(np.float32), noise, 2 * geometry.lead, geometry.window)

    def amplitudes(
        self,
        linear: np.ndarray,
        edges: np.ndarray,
        which: np.ndarray,
        bounds: np.ndarray,
    ) -> np.ndarray:
        """(photons, 2): the amplitude and its variance, for `edges[which]`.

        `linear` is y, as (samples, 2), and each edge's `sample` is its place there. `bounds` is (photons, 2):
        the first sample that each fit may read, and the one after its last.
        """
        geometry, response = self.front_end.geometry, self.front_end.response
        columns = (edges["sample"] - geometry.onset, edges["fraction"], edges["height"], edges["tail"])
        rest_error = self._tracker_error if edges["tracked"].any() else _REST_ERROR
        return _fit(
            linear,
            np.stack(columns, axis=1, dtype=np.float64),
            which.astype(np.int64),
            bounds.astype(np.int64),
            *self._tables,
            (geometry.box, self.before, self.after, geometry.rise_boxes),
            (geometry.ratio, response.decay_rate, response.recombination, geometry.rise_samples, rest_error),
            response.bend,
            complex(self.noise.direction),
        )

    def in_records(self, linear: np.ndarray, edges: np.ndarray, which: np.ndarray, start: int) -> np.ndarray:
        """The same from (records, samples, 2) of y, which begins at sample `start` of each."""
        geometry, samples = self.front_end.geometry, linear.shape[1]
        placed = edges.copy()
        placed["sample"] += edges["record"] * samples
        # The first samples may hold the false edge of an earlier tail, and the last an edge not yet found.
        usable = [start + geometry.rise_boxes * geometry.box, samples - geometry.delay]
        return self.amplitudes(
            linear.reshape(-1, 2), placed, which, edges["record"][which, None] * samples + usable
        )

    @cached_property
    def _tracker_error(self) -> float:
        """Of each part of a tracked quiescent point, which is a mean of the noise over `tracking_samples`."""
        noise, samples = self.noise, self.front_end.geometry.tracking_samples
        density = np.interp(0.5 / samples, noise.frequency, noise.inner / 2 + noise.outer)
        return max(math.sqrt(density / samples), _LEAST_REST_ERROR)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The template's running sum, the two autocovariances, and the outer noise's whitening matrix."""
        geometry, boxes = self.front_end.geometry, self.before + self.after
        measured = self.template @ [1, 1j]
        more = max(0, (boxes + geometry.rise_boxes + 2) * geometry.box - len(measured))
        last = measured[-4 * geometry.box :].mean().real * geometry.ratio ** (2 * geometry.box)
        template = np.r_[0, measured, last * geometry.ratio ** np.arange(more)]
        covariances = np.ascontiguousarray(self.noise.box_covariances(geometry.box, boxes))
        covariances[1, 0] *= 1 + 1e-6
        colouring = np.linalg.cholesky(scipy.linalg.toeplitz(covariances[1]))
        whitening = scipy.linalg.solve_triangular(colouring, np.eye(boxes), lower=True)
        plane = bool(self.noise.inner.any() or np.imag(measured).any())
        return template.cumsum(), covariances, np.ascontiguousarray(whitening.T * plane)


@cached_jit(error_model="numpy")
def _summed(sums: np.ndarray, time: float) -> complex:
    """The template's sum over its first `time` samples."""
    whole = math.floor(time)
    return 0j if time <= 0 else sums[whole] + (time - whole) * (sums[whole + 1] - sums[whole])


@cached_jit(fastmath=True, error_model="numpy")
def _whiten(covariance: np.ndarray, size: int, columns: np.ndarray) -> None:
    """With covariance = UᵀU, replace each row x of `columns` by U⁻ᵀx. The covariance is overwritten."""
    for k in range(size):
        pivot = covariance[k, k:size]
        for j in range(0, k - 3, 4):
            a, b, c, d = (
                covariance[j, k:],
                covariance[j + 1, k:],
                covariance[j + 2, k:],
                covariance[j + 3, k:],
            )
            wa, wb, wc, wd = a[0], b[0], c[0], d[0]
            for i in range(len(pivot)):
                pivot[i] -= wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
        for j in range(k // 4 * 4, k):
            a = covariance[j, k:]
            wa = a[0]
            for i in range(len(pivot)):
                pivot[i] -= wa * a[i]
        inverse = 1 / math.sqrt(max(pivot[0], 1e-300))
        for i in range(len(pivot)):
            pivot[i] *= inverse
        for column in range(len(columns)):
            rest = columns[column, k:]
            value = rest[0] * inverse
            for i in range(len(pivot)):
                rest[i] -= value * pivot[i]
            rest[0] = value


@cached_jit(fastmath=True, error_model="numpy", nogil=True)
def _fit(
    linear: np.ndarray,
    pulses: np.ndarray,  # (triggers, 4): first sample, fraction, height, tail
    which: np.ndarray,
    bounds: np.ndarray,
    sums: np.ndarray,
    covariances: np.ndarray,
    across_whitening: np.ndarray,
    lengths: tuple[int, int, int, int],
    dynamics: tuple[float, float, float, float, float],
    bend: complex,
    direction: complex,
) -> np.ndarray:
    box, before, after, rise_boxes = lengths
    ratio, decay_rate, recombination, rise_samples, rest_error = dynamics
    longest, box_ratio = before + after, ratio**box
    results = np.empty((len(which), 2))
    # Rows: the data, the earlier tail, an offset's two parts, then each pulse and its derivative.
    design = np.empty((4 + 2 * _MOST_PULSES, longest), np.complex128)
    along, across = np.empty(design.shape), np.empty(design.shape)
    covariance, gain, feed = np.empty((longest, longest)), np.empty(longest), np.empty(longest)
    for row in range(len(which)):
        own = which[row]
        cut = int(pulses[own, 0])
        lead, follow = min(before, (cut - bounds[row, 0]) // box), min(after, (bounds[row, 1] - cut) // box)
        start, size = cut - lead * box, lead + follow
        first, stop = own, own + 1
        while first > 0 and pulses[first - 1, 0] > start - rise_boxes * box:
            first -= 1
        while stop < len(pulses) and pulses[stop, 0] < start + size * box:
            stop += 1
        results[row, 0], results[row, 1] = pulses[own, 2], 1e6
        if lead < 0 or follow < 1 or stop - first > _MOST_PULSES:
            continue

        rows = 4 + 2 * (stop - first)
        tail = pulses[first, 3] * ratio ** (start - int(pulses[first, 0]) + (box - 1) / 2)
        prior = np.empty(rows - 1)
        prior[0], left = 1 / (_TAIL_ERROR * tail + 1e-3) ** 2, 1.0
        prior[1] = prior[2] = 1 / rest_error**2
        for k in range(size):
            total_re = total_im = 0.0
            for t in range(start + k * box, start + (k + 1) * box):
                total_re, total_im = total_re + linear[t, 0], total_im + linear[t, 1]
            design[0, k], design[1, k], gain[k] = (
                complex(total_re, total_im) / box - tail * left,
                left,
                tail * left,
            )
            left *= box_ratio
        for each in range(first, stop):
            place, height = 4 + 2 * (each - first), pulses[each, 2]
            prior[place - 1], prior[place] = 1e-2, 1 / (_TIME_ERROR * rise_samples * height + 1e-3) ** 2
            time = start - int(pulses[each, 0]) - pulses[each, 1]
            total, slope = _summed(sums, time), _summed(sums, time + 0.5) - _summed(sums, time - 0.5)
            for k in range(size):
                time += box
                new_total, new_slope = (
                    _summed(sums, time),
                    _summed(sums, time + 0.5) - _summed(sums, time - 0.5),
                )
                pulse = (new_total - total) / box
                design[place, k], design[place + 1, k] = pulse, (new_slope - slope) / box
                design[0, k] -= height * pulse
                gain[k] += height * pulse.real
                total, slope = new_total, new_slope

        carried, linear_feed = 0.0, box * (ratio - 1 + decay_rate)
        for k in range(size):
            # The bounds keep these recursions stable where a box is a good part of the decay.
            p = max(gain[k] - carried, 0.0)
            carried = box_ratio * carried + p * (linear_feed + box * decay_rate * recombination * p)
            feed[k] = min(linear_feed + 2 * box * decay_rate * recombination * p, box_ratio)
            gain[k] = (1 + bend.real * p) ** 2 + (bend.imag * p) ** 2
            design[2, k], design[3, k] = (1 + bend * p) ** 2, 1j * (1 + bend * p) ** 2
        for j in range(rows):
            carried = 0.0
            for k in range(longest):
                across[j, k] = 0
            whitened = across[j, :size]
            for k in range(size):
                value = design[j, k] - (0.0 if j in (2, 3) else carried)
                carried = box_ratio * carried + feed[k] * value.real
                value *= direction.conjugate()
                along[j, k], scaled, part, weights = (
                    value.real,
                    value.imag / gain[k],
                    whitened[k:],
                    across_whitening[k, k:],
                )
                for i in range(len(part)):
                    part[i] += scaled * weights[i]
        inner, outer = covariances[0], covariances[1]
        for k in range(size):
            entries, later, here = covariance[k, k:size], gain[k:], gain[k]
            for i in range(len(entries)):
                entries[i] = inner[i] + here * later[i] * outer[i]
        _whiten(covariance, size, along[:rows])

        # The photon's own amplitude goes last, where elimination leaves its estimate and its information.
        order = np.arange(1, rows)
        order[3 + 2 * (own - first)], order[-1] = order[-1], order[3 + 2 * (own - first)]
        normal = np.zeros((rows - 1, rows))
        for i in range(rows - 1):
            for j in range(i, rows):
                a, b, total_product = order[i], order[j] if j < rows - 1 else 0, 0.0
                for k in range(size):
                    total_product += along[a, k] * along[b, k] + across[a, k] * across[b, k]
                normal[i, j] = total_product
            normal[i, i] += prior[order[i] - 1]
        for k in range(rows - 2):
            for i in range(k + 1, rows - 1):
                factor = normal[k, i] / normal[k, k]
                for j in range(i, rows):
                    normal[i, j] -= factor * normal[k, j]
        results[row, 0] += normal[-1, -1] / normal[-1, -2]
        results[row, 1] = 1 / normal[-1, -2]
    return results
