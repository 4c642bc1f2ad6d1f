"""Sets of times, as (n, 2) arrays of starts and stops. An interval holds its start, and not its stop."""

import numpy as np
from numpy.typing import ArrayLike

NO_TIME = np.empty((0, 2))


def union(*sets: ArrayLike) -> np.ndarray:
    """In order, and with no two that touch. The other functions take and give sets in this form."""
    intervals = np.concatenate([NO_TIME, *(np.reshape(each, (-1, 2)) for each in sets)])
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if not len(intervals):
        return NO_TIME
    intervals = intervals[np.argsort(intervals[:, 0])]
    reach = np.maximum.accumulate(intervals[:, 1])
    apart = intervals[1:, 0] > reach[:-1]
    return np.column_stack([intervals[np.r_[True, apart], 0], reach[np.r_[apart, True]]])


def without(intervals: np.ndarray, others: np.ndarray) -> np.ndarray:
    return _complement(union(_complement(intervals), others)) if len(others) else intervals


def intersection(intervals: np.ndarray, others: np.ndarray) -> np.ndarray:
    return without(intervals, _complement(others))


def holds(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether each time lies in the set. NaN does not."""
    return np.searchsorted(intervals.ravel(), times, side="right") % 2 == 1


def total(intervals: np.ndarray) -> float:
    return float(np.sum(intervals[:, 1] - intervals[:, 0]))


def _complement(intervals: np.ndarray) -> np.ndarray:
    return union(np.r_[-np.inf, intervals.ravel(), np.inf])
