"""Handing (records, samples, signals) of any type to compiled code."""

import numpy as np

from .jit import cached_jit


def as_floats(traces: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, int]:
    """Records as compiled code reads them, and where sample `start` lies in those. Copied only if need be."""
    if traces.dtype != np.float32 or not traces.flags.c_contiguous:
        traces, start = np.ascontiguousarray(traces[:, start:stop], np.float32), 0
    view = traces.view()
    view.flags.writeable = False  # Numba would compile once more for arrays that differ in this.
    return view, start


@cached_jit()
def copy_signals(record: np.ndarray, signals: np.ndarray) -> None:
    """From (samples, signals) to (signals, samples). Only a fixed stride gets vector instructions."""
    values, first, last = record.ravel(), signals[0], signals[-1]
    if len(signals) == 1:
        for t in range(len(first)):
            first[t] = values[t]
    else:
        for t in range(len(first)):
            first[t], last[t] = values[2 * t], values[2 * t + 1]
