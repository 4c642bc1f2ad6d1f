"""When a file's data were taken."""

from contextlib import suppress

import numpy as np

from .clocks import Clock, ClockError
from .recording import Recording, Stream

_USUAL_RATE_HZ = 1e6


def span_unix_s(channel: Recording | Stream) -> tuple[float, float] | None:
    """The first and the last moment. None if it is undated. Time stamps that make no sense are ignored."""
    start_s, rate_hz, times_s = channel.start_unix_s, channel.sample_rate_hz, np.zeros(1)
    if isinstance(channel, Stream):
        times_s = np.array([0, channel.samples / rate_hz if rate_hz else 0])
    elif channel.time_s is not None:
        with suppress(ClockError):
            clock = Clock.of(channel.time_s, start_s, rate_hz or _USUAL_RATE_HZ)
            if np.isfinite(clock.time_s).any():
                start_s, times_s = clock.start_unix_s, clock.time_s
    if start_s is None:
        return None
    return start_s + float(np.nanmin(times_s)), start_s + float(np.nanmax(times_s))
