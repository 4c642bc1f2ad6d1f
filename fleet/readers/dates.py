"""When a file's data were taken."""

import numpy as np

from .recording import Recording, Stream

_LONGEST_FILE_S = 7 * 86_400  # A later time stamp is damaged, or does not count from the file's start.


def span_unix_s(channel: Recording | Stream) -> tuple[float, float] | None:
    """The first and the last moment. None if it is undated."""
    if (start_s := channel.start_unix_s) is None:
        return None
    if isinstance(channel, Stream):
        return start_s, start_s + (channel.samples / channel.sample_rate_hz if channel.sample_rate_hz else 0)
    stamps_s = np.empty(0) if channel.time_s is None else channel.time_s
    stamps_s = stamps_s[np.abs(stamps_s) < _LONGEST_FILE_S]
    if not len(stamps_s):
        return start_s, start_s
    return start_s + float(stamps_s.min()), start_s + float(stamps_s.max())
