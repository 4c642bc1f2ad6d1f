"""What is done about a resonator's runs before anything is trained on them.

They are realigned, brought to one tone, mended and checked. A plainly wrong one is left out, and the rest are
brought to one gain. Every decision rests on the training pulses, and is applied to the held-out ones too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..measuring.verdicts import USUAL_LIMITS, Limits
from ..pulses import Pulses, line_name
from ..recipe import Recipe
from .one_tone import OneTone, at_one_tone
from .run_checks import check_runs, unfollowed_runs
from .run_gains import Gains, RunHeight, measure_heights
from .run_mending import LineRun, Mending, RunVerdict, align_runs, mend_runs

_FEWEST_LINES_LEFT = 3  # Any two lines fit a smooth response, so they could not show that they are right.
_RUNS_FOR_EACH_LEFT_OUT = 4
_STRICTER = 0.75  # the share of `Limits.sigmas` within which the remaining runs must agree
_NOTED_SLIP = 0.3  # the probability from which a run's slip is told


@dataclass(frozen=True)
class Review:
    recorded: Pulses
    recipe: Recipe
    limits: Limits
    wander: float | None  # of the array
    tone: OneTone
    mending: Mending
    held_out: Pulses  # as mended
    heights: tuple[RunHeight, ...]
    verdict: RunVerdict | None
    gains: Gains | None  # None where fewer than two lines show pulses
    left_out: tuple[LineRun, ...] = ()
    decisions: tuple[str, ...] = ()

    @classmethod
    def of(cls, pulses: Pulses, recipe: Recipe, limits: Limits, wander: float | None = None) -> Self:
        fraction = recipe.validation_fraction
        is_train, is_held_out = pulses.sides(fraction)
        mending = align_runs(pulses.select(is_train))
        tone = at_one_tone(mending.aligned(pulses), fraction, limits)
        mend_runs(mending, tone.pulses.select(is_train))
        held_out = mending.without_strays(tone.pulses.select(is_held_out))

        # A few runs may agree by chance, so a steady array never makes the checks stricter than the limits.
        allowed = replace(limits, gain_wander=max(limits.gain_wander, wander or 0))
        heights = measure_heights(mending, allowed.gain_wander)
        verdict = check_runs(mending, tone, heights, allowed)
        gains = Gains.fit(mending, heights, limits, wander) if heights else None
        return cls(pulses, recipe, limits, wander, tone, mending, held_out, heights, verdict, gains)

    @property
    def notes(self) -> list[str]:
        notes = [*self.decisions, *self.mending.notes, *self.tone.notes]
        if not self.verdict and (unfollowed := unfollowed_runs(self.mending, self.tone)):
            notes.append(str(unfollowed))
        if gains := self.gains:
            notes += [
                each.line.says(
                    "lies off the others' response, and was moved onto it", f"by {-gain:+.1%} in energy"
                )
                for each, gain, slipped in zip(self.mending.measured, gains.gain, gains.slipped, strict=True)
                if slipped > _NOTED_SLIP and each.line.alone
            ]
        return notes

    def moved(self, pulses: Pulses) -> Pulses:
        """Mended pulses, with every run at one gain."""
        return self.gains.apply(pulses) if self.gains else pulses

    def accepted(self) -> Self:
        """With the runs and their labels taken as they are, in spite of the verdict."""
        gains = self.gains and self.gains.ignored()
        return replace(self, gains=gains, decisions=(f"it was accepted although {self.verdict}",))

    def without_wrong_runs(self) -> Self | None:
        """None unless the evidence picks those runs out, and the rest suffice and agree."""
        review, left_out, decisions = self, [], []
        stricter = replace(self.limits, sigmas=_STRICTER * self.limits.sigmas)
        for _ in range(len(self.mending.lines) // _RUNS_FOR_EACH_LEFT_OUT):
            if not (verdict := review.verdict) or not verdict.culprit:
                break
            left_out.append(verdict.culprit)
            decisions.append(f"{verdict.cause}, and was left out: {verdict.figures}")
            rest = _without(self.recorded, left_out)
            if len(rest.lines_ev) < _FEWEST_LINES_LEFT:
                return None
            review = self.of(rest, self.recipe, stricter, self.wander)
        if review.verdict:
            return None
        ends, all_ends = (each.recorded.lines_ev[[0, -1]].tolist() for each in (review, self))
        if ends != all_ends:
            decisions[-1] += f". The lines now reach only from {' to '.join(map(line_name, ends))}"
        return replace(review, left_out=tuple(left_out), decisions=tuple(decisions))


def run_heights(pulses: Pulses, recipe: Recipe, limits: Limits = USUAL_LIMITS) -> tuple[RunHeight, ...]:
    """What the checks see of each line of each run, even where the resonator is flagged."""
    return (
        Review.of(pulses, recipe, limits).heights if pulses.sides(recipe.validation_fraction)[0].any() else ()
    )


def _without(pulses: Pulses, lines: Sequence[LineRun]) -> Pulses:
    return pulses.select(~np.any([line.members(pulses) for line in lines], axis=0))
