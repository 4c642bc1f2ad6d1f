"""The simple estimators that a lab could write in a few lines, fitted to the same pulses as the network.

Both read the raw samples, with no baseline taken out. A long record has more samples than there are pulses to
fix their covariance, so it is first reduced to its principal components.
"""

import numpy as np
import scipy.linalg
from scipy.interpolate import CubicSpline, PchipInterpolator
from venom_fleet.model.calibration.scoring import Predictor
from venom_fleet.model.pulses import Pulses

_WHOLE = 64  # values in a record that is not reduced
_COMPONENTS = 12
_STEPS = 4


def _lines(train: Pulses) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The basis, and in it each line's mean and covariance; and each line's share of the pulses."""
    flat = train.traces.reshape(len(train), -1).astype(np.float64)
    basis = np.eye(flat.shape[1])
    if len(basis) > _WHOLE:
        centred = flat - flat.mean(axis=0)
        largest = [len(flat) - _COMPONENTS, len(flat) - 1]
        basis = np.linalg.qr(centred.T @ scipy.linalg.eigh(centred @ centred.T, subset_by_index=largest)[1]).Q
    lines = [flat[train.energy_ev == line_ev] @ basis for line_ev in train.lines_ev]
    means, covariances = np.array([line.mean(axis=0) for line in lines]), [np.cov(line.T) for line in lines]
    return basis, means, np.array(covariances), np.array([len(line) for line in lines]) / len(flat)


def linear_filter(train: Pulses) -> Predictor:
    """The one filter that best parts the lines' energies, given the pulses' covariance."""
    basis, means, covariances, shares = _lines(train)
    slope = np.polyfit(train.lines_ev, means, 1, w=np.sqrt(shares))[0]
    taps = np.linalg.solve(np.tensordot(shares, covariances, 1), slope)
    scale = CubicSpline(means @ taps, train.lines_ev)
    return lambda traces: scale(traces.reshape(len(traces), -1) @ (basis @ taps))


def least_squares(train: Pulses) -> Predictor:
    """The nearest point of a curve through the lines' means, by the covariances of the neighbouring lines."""
    basis, means, covariances, shares = _lines(train)
    lines_ev, first = train.lines_ev, linear_filter(train)
    # A line of few pulses borrows from the others, or its covariance would be singular.
    own = (shares * len(train) / (shares * len(train) + basis.shape[1]))[:, None, None]
    precisions = np.linalg.inv(own * covariances + (1 - own) * np.tensordot(shares, covariances, 1))
    weights = PchipInterpolator(lines_ev, np.eye(len(lines_ev)))
    rest = np.broadcast_to(train.traces[:, :3].mean(axis=(0, 1)), train.traces.shape[1:]).ravel() @ basis
    curve = CubicSpline(np.r_[0, lines_ev], np.vstack([rest, means]))

    def predict(traces: np.ndarray) -> np.ndarray:
        values, energy_ev = traces.reshape(len(traces), -1) @ basis, first(traces)
        for _ in range(_STEPS):
            energy_ev = energy_ev.clip(0.5 * lines_ev[0], 1.5 * lines_ev[-1])
            tangent, near = curve(energy_ev, 1), weights(energy_ev.clip(lines_ev[0], lines_ev[-1]))
            matched = np.einsum("nl,lnj->nj", near, tangent @ precisions)
            energy_ev += (matched * (values - curve(energy_ev))).sum(axis=1) / (matched * tangent).sum(axis=1)
        return energy_ev

    return predict
