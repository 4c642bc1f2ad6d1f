"""Bringing all of a resonator's runs to one operating point, by the follower that observations use."""

from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from ..following.fitting import baseline_of, fit_operating_point
from ..following.operating_point import OperatingPoint
from ..front_end.geometry import measure_timing
from ..measuring.causes import TONE_FOLLOWED
from ..measuring.follower import Follower
from ..measuring.verdicts import Limits, Verdict
from ..pulses import Pulses, line_name

_UNUSED_SWEEP = "its sweep was not used: it does not show the loop on which the pulses run"


@dataclass(frozen=True)
class OneTone:
    pulses: Pulses
    point: OperatingPoint | None  # None where the records show no pulse
    notes: tuple[str, ...] = ()
    # By run: why some of its records are left as they were. The checks on the runs decide what follows.
    unfollowed: tuple[tuple[int, Verdict], ...] = ()


def at_one_tone(pulses: Pulses, validation_fraction: float, limits: Limits) -> OneTone:
    """The held-out pulses have no say in the maps."""
    is_train = pulses.sides(validation_fraction)[0]
    timing = measure_timing(pulses, is_train)
    if timing is None or (point := fit_operating_point(pulses.select(is_train), timing)) is None:
        return OneTone(pulses, None)
    follower, traces = Follower(point, True, limits), np.empty(pulses.traces.shape, np.float32)
    notes = [_UNUSED_SWEEP] * bool(pulses.loop and point.bend and not point.swept)
    unfollowed = {}
    for run in np.unique(pulses.run).tolist():
        members, done = np.flatnonzero(pulses.run == run), 0
        recorded = _rows(pulses.traces, members)
        for part in follower.records(recorded, baseline_of(timing), timing.trigger_index, is_train[members]):
            stop = done + len(part.samples)
            # Without a loop, a level that drifts is left for the calibration to learn from.
            samples = part.samples if point.bend or part.verdict else recorded[done:stop]
            traces[members[done:stop]] = samples
            # The map would round off a flat top, by which the screen knows a clipped pulse.
            clipped = done + np.unique(part.clipped // recorded.shape[1])
            moved = samples[clipped - done, :1] - recorded[clipped, :1]
            traces[members[clipped]], done = recorded[clipped] + moved, stop
            if part.verdict and part.verdict.flag:
                unfollowed.setdefault(run, part.verdict)
            elif part.verdict and part.verdict.figures and part.verdict.cause != TONE_FOLLOWED:
                cause = part.verdict.cause.replace("since the calibration", f"in {_name(pulses, run)}")
                notes.append(str(replace(part.verdict, cause=cause)))
    return OneTone(
        replace(pulses, traces=traces), point, tuple(dict.fromkeys(notes)), tuple(unfollowed.items())
    )


def _rows(traces: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Without a copy where they stand together, as a run's usually do."""
    together = members[-1] - members[0] + 1 == len(members)
    return traces[members[0] : members[-1] + 1] if together else traces[members]


def _name(pulses: Pulses, run: int) -> str:
    lines_ev = np.unique(pulses.energy_ev[(pulses.run == run) & np.isfinite(pulses.energy_ev)])
    if len(lines_ev) == 1:
        return f"the {line_name(float(lines_ev[0]))} run"
    return PurePath(pulses.sources[run]).name if pulses.sources else "a run of several lines"
