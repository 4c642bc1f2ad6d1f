"""Which group of an HDF5, Zarr or MATLAB file holds the samples."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from . import limits
from .errors import InputError, quoted

SAMPLES = ("traces", "stream")
NUMBERS = ("sample_rate_hz", "trigger_index", "energy_ev", "start_unix_s")  # may be in a group further up
PER_RECORD = ("mask", "time_s", "frequency_hz")  # the last is for each point of a sweep

Place = tuple[str, ...]

_DEEPEST = 8
_MOST_NAMED = 6


def find_samples(
    dataset: str | None, is_group: Callable[[Place], bool | None], members: Callable[[Place], Iterable[str]]
) -> Place | None:
    """The array that `dataset` names or holds, or else the only one named traces or stream.

    `is_group` is false for an array, and None where there is nothing.
    """
    start = tuple(part for part in (dataset or "").split("/") if part)
    # MATLAB's users write run.traces.
    if len(start) == 1 and is_group(start) is None:
        start = tuple(start[0].split("."))
    if start and is_group(start) is False:
        return start
    if start and is_group(start) is None:
        held = _listed([(name,) for name in islice(members(()), _MOST_NAMED + 1)]) or "nothing"
        raise InputError(f"dataset is {quoted(dataset)}, which is not in it. It holds {held}.")
    found, groups, seen = [], [start], 0
    while groups and len(found) <= _MOST_NAMED:
        group = groups.pop(0)
        found += [(*group, name) for name in SAMPLES if is_group((*group, name)) is False][:1]
        if found and group == start:
            break
        if len(group) < _DEEPEST and not (found and found[-1][:-1] == group):
            names = list(islice(members(group), limits.ARCHIVE_MEMBERS))
            groups += [(*group, name) for name in names if is_group((*group, name))]
            limits.check(seen := seen + len(names), 10 * limits.ARCHIVE_MEMBERS, "members")
    if len(found) > 1:
        raise InputError(f"it holds {_listed(found)}. Name one as the dataset.")
    return found[0] if found else None


def places_beside(samples: Place) -> list[Place]:
    """Where the arrays that describe the samples may be. Later ones take precedence."""
    above = [(*samples[:depth], name) for depth in range(len(samples)) for name in NUMBERS]
    return above + [(*samples[:-1], name) for name in PER_RECORD]


def key_of(place: Place, samples: Place | None, dataset: str | None) -> str:
    """What a reader knows an array as."""
    return dataset if dataset and place == samples and place[-1] not in SAMPLES else place[-1]


def _listed(places: Sequence[Place]) -> str:
    names = ", ".join(quoted("/".join(place)) for place in places[:_MOST_NAMED])
    return names + (" and more" if len(places) > _MOST_NAMED else "")
