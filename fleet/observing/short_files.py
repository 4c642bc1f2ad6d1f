"""Judging a resonator's short files together, as a change of gain can hide in the noise of a few records."""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...model.following.evidence import Evidence
from ...model.measuring.verdicts import Limits
from ..deployment.loading import meter_for, open_channel
from ..errors import FleetError
from ..readers.channels import open_channels
from ..readers.recording import Recording
from ..store import Kind
from .calibrations import Choice
from .models import Models
from .plan import PlannedFile
from .sources import decoded

_SHORT_RECORDS = 32
_SHORT_BYTES = 2**22  # A channel of more is not opened to count its records.
_NEIGHBOURS = 32  # files on each side, in the manifest's order

Place = tuple[int, int]  # of a file among the files, and of a channel in that


def with_short_files_together(
    files: Sequence[PlannedFile], models: Models, limits: Limits
) -> list[PlannedFile]:
    """Each short channel gets the evidence of its neighbours, and its task a key that depends on them."""
    small: dict[Choice, list[Place]] = defaultdict(list)
    for number, file in enumerate(files):
        for index, choice in enumerate(file.choices):
            if choice and file.bytes <= _SHORT_BYTES * len(file.choices):
                small[choice].append((number, index))
    files, keys = list(files), [file.key for file in files]
    for choice, places in small.items():
        short = [place for place in places if len(places) > 1 and _is_short(files[place[0]], place[1])]
        found = _evidence(files, short, choice, models, limits) if len(short) > 1 else []
        for order, ((number, index), _) in enumerate(found):
            others = found[max(order - _NEIGHBOURS, 0) : order] + found[order + 1 : order + 1 + _NEIGHBOURS]
            file, depends_on = files[number], [keys[other] for (other, _), _ in others]
            beside = list(file.beside)
            beside[index] = tuple(evidence for _, evidence in others)
            key = hashlib.sha256(ascii((file.key, depends_on)).encode()).hexdigest()[:32]
            files[number] = replace(file, beside=beside, key=key)
    return files


def _is_short(file: PlannedFile, index: int) -> bool:
    [channel] = open_channels(file.path, [file.entries[index].request])
    return (
        isinstance(channel, Recording)
        and channel.kind is Kind.PULSES
        and 0 < channel.records < _SHORT_RECORDS
    )


def _evidence(
    files: Sequence[PlannedFile], places: Sequence[Place], choice: Choice, models: Models, limits: Limits
) -> list[tuple[Place, Evidence]]:
    """A copy gives none. Nor does a file that cannot be used, which is reported when it is measured."""
    found: dict[int, tuple[Place, Evidence]] = {}
    with suppress(ValueError, FleetError):
        [loaded] = models.load_chosen([choice])
        meter = meter_for(decoded(loaded), loaded.estimator, limits)
        for number, index in places:
            with suppress(ValueError, FleetError):
                channel, _, blocks = open_channel(
                    files[number].path, files[number].entries[index].request, meter
                )
                traces = np.concatenate(list(blocks))
                if isinstance(channel, Recording) and (
                    evidence := meter.evidence(traces, channel.trigger_index)
                ):
                    found.setdefault(zlib.crc32(traces.tobytes()), ((number, index), evidence))
    return list(found.values())
