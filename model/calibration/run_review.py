"""What is done about a resonator's runs: mend and check them, leave out a wrong one, even out their gains."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..measuring.verdicts import Limits
from ..pulses import Pulses, line_name
from .run_checks import check_runs, other_quiescent
from .run_gains import Gains, measure_heights
from .run_mending import LineRun, Mending, RunVerdict, mend_runs

_FEWEST_LINES_LEFT = 3  # Any two lines fit a smooth response, so they could not show that they are right.
_RUNS_FOR_EACH_LEFT_OUT = 4
_STRICTER = 0.75  # the share of `Limits.sigmas` within which the remaining runs must agree
_NOTED_SLIP = 0.3  # the probability from which a run's slip is told


@dataclass(frozen=True)
class Review:
    pulses: Pulses  # the training pulses, before they were mended
    limits: Limits
    wander: float | None  # of the array
    mending: Mending
    verdict: RunVerdict | None
    gains: Gains | None  # None where fewer than two lines show pulses
    left_out: tuple[LineRun, ...] = ()
    decisions: tuple[str, ...] = ()

    @property
    def notes(self) -> list[str]:
        notes = [*self.decisions, *self.mending.notes]
        if self.gains:
            notes += [str(moved)] if (moved := other_quiescent(self.mending)) else []
            notes += [
                each.line.says(
                    "lies off the others' response, and was moved onto it", f"by {-gain:+.1%} in energy"
                )
                for each, gain, slipped in zip(
                    self.mending.measured, self.gains.gain, self.gains.slipped, strict=True
                )
                if slipped > _NOTED_SLIP and each.line.alone
            ]
        return notes

    def mended(self, pulses: Pulses) -> Pulses:
        """Held-out pulses, treated as the training ones were."""
        return self.mending.apply(_without(pulses, self.left_out))

    def moved(self, pulses: Pulses) -> Pulses:
        """Mended pulses, with every run at one gain."""
        return self.gains.apply(pulses) if self.gains else pulses

    def accepted(self) -> Self:
        """With the runs and their labels taken as they are, in spite of the verdict."""
        gains = self.gains and self.gains.ignored()
        return replace(self, gains=gains, decisions=(f"it was accepted although {self.verdict}",))

    def without_wrong_runs(self) -> "Review | None":
        """None unless the evidence picks those runs out, and the rest suffice and agree."""
        review, left_out, decisions = self, [], []
        stricter = replace(self.limits, sigmas=_STRICTER * self.limits.sigmas)
        for _ in range(len(self.mending.lines) // _RUNS_FOR_EACH_LEFT_OUT):
            if not (verdict := review.verdict) or not verdict.culprit:
                break
            left_out.append(verdict.culprit)
            decisions.append(f"{verdict.cause}, and was left out: {verdict.figures}")
            rest = _without(self.pulses, left_out)
            if len(rest.lines_ev) < _FEWEST_LINES_LEFT:
                return None
            review = review_runs(rest, stricter, self.wander)
        if review.verdict:
            return None
        ends, all_ends = (each.pulses.lines_ev[[0, -1]].tolist() for each in (review, self))
        if ends != all_ends:
            decisions[-1] += f". The lines now reach only from {' to '.join(map(line_name, ends))}"
        return replace(review, left_out=tuple(left_out), decisions=tuple(decisions))


def review_runs(train: Pulses, limits: Limits, wander: float | None = None) -> Review:
    mending = mend_runs(train)
    # A few runs may agree by chance, so a steady array never makes the checks stricter than the limits are.
    allowed = replace(limits, gain_wander=max(limits.gain_wander, wander or 0))
    runs = measure_heights(mending, allowed.gain_wander)
    gains = Gains.fit(mending, runs, limits, wander) if len(runs) > 1 else None
    return Review(train, limits, wander, mending, check_runs(mending, runs, allowed), gains)


def _without(pulses: Pulses, lines: tuple[LineRun, ...] | list[LineRun]) -> Pulses:
    return pulses.select(
        ~np.any([np.zeros(len(pulses), bool), *(line.members(pulses) for line in lines)], axis=0)
    )
