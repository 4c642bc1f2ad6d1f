"""Whether a resonator's runs agree with each other and with their labels.

R and bias on held-out pulses share every mistake of the labels, so they cannot find one. But a detector's
response is smooth: the height per eV, the width, the direction and the decay of its pulses all change gently
from line to line. Each run is held against a curve through the others (`run_scatter`). A verdict stands where
the miss is beyond its error, which includes ordinary wander, and beyond `Limits.error_widths` of a line.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..flags import PhotonFlag
from ..measuring.verdicts import Limits
from ..outcome import Reason
from ..pulses import line_name
from ..robust import FWHM_PER_SIGMA
from .one_tone import OneTone
from .run_gains import TURN_PER_GAIN, RunHeight, direction, response, steepness
from .run_mending import TURNED, Mending, RunVerdict, listed
from .run_scatter import Scatter, median_slope

_PLAINLY = 5.0  # by how much one explanation must lower χ² more than another, to be the one that is named
_TAIL_PER_ENERGY = 4.0  # the change of a pulse's tail, over the error in energy that it makes
_FEWEST_TO_VOUCH = 4  # lines


def check_runs(
    mending: Mending, tone: OneTone, runs: Sequence[RunHeight], limits: Limits
) -> RunVerdict | None:
    """The first verdict that stands. Causes come before the heights that they upset."""
    verdict = mending.verdict
    least = limits.error_widths * FWHM_PER_SIGMA * np.array([run.width for run in runs])
    for check in (_other_direction, _other_decay, _wider, _other_energy) if runs else ():
        found = (each for each in check(mending, runs, least, limits) if each.severity(limits.sigmas) > 1)
        verdict = verdict or max(found, key=lambda each: each.effect / each.error, default=None)

    # A run at another operating point does no harm if it fits the others, where there are enough to tell.
    if (unfollowed := unfollowed_runs(mending, tone)) is None:
        return verdict
    if verdict is None:
        return unfollowed if len({run.name for run in runs}) < _FEWEST_TO_VOUCH else None
    return unfollowed if verdict.reason != Reason.DARK_RUN and verdict.shares(unfollowed) else verdict


def unfollowed_runs(mending: Mending, tone: OneTone) -> RunVerdict | None:
    """On all the runs that could not be brought to the others' operating point."""
    found = {run: verdict for run, verdict in tone.unfollowed if verdict.flag == PhotonFlag.OPERATING_POINT}
    lines = [line for line in mending.lines if line.runs[0] in found]
    if not lines:
        return None
    verdict = found[lines[0].runs[0]]
    cause = verdict.cause.replace(" since the calibration", "").replace("the calibration's", "theirs")
    figures = ", ".join(filter(None, (cause, verdict.figures)))
    if len(lines) == 1 < len(mending.lines) - 1:
        return lines[0].verdict(Reason.RUNS_DIFFER, "differs from the others", figures)
    cause = f"the set-up for {listed(lines)} differs from that of the other runs"
    return RunVerdict(cause, figures, lines=tuple(lines), certain=False)


Found = Iterator[RunVerdict]


def _other_direction(mending: Mending, _: Sequence[RunHeight], least: np.ndarray, limits: Limits) -> Found:
    if angles := direction(mending):
        for verdict, turn in _outliers(mending, angles, TURN_PER_GAIN * limits.gain_wander, least):
            yield verdict.told(Reason.RUNS_DIFFER, TURNED, f"by {turn:+.2f} rad")


def _other_decay(mending: Mending, runs: Sequence[RunHeight], least: np.ndarray, limits: Limits) -> Found:
    tail = np.array([each.tail for each in mending.measured])
    if (np.real(tail * tail.sum().conj()) <= 0).any():
        return  # One signal of a loop may pass through zero on the tail.
    x = np.array([run.height for run in runs])
    y = np.log(np.abs(tail) / x)
    bend, x = abs(median_slope(x, y)), x - x.mean()
    basis = [x**0 * 30, x, x**2 * (0.1 + bend), x**3 * (0.05 + 2 * bend)]
    errors = np.hypot([each.tail_error for each in mending.measured], 0.01)
    tails = Scatter.about(basis, y - y.mean(), errors, np.arange(len(y)))
    for verdict, change in _outliers(mending, tails, 2 * limits.gain_wander, _TAIL_PER_ENERGY * least):
        figures = f"its tail is {math.exp(change):.2f} times what the others imply"
        yield verdict.told(
            Reason.RUNS_DIFFER, "decays differently, as at another sample rate or temperature", figures
        )


def _wider(mending: Mending, runs: Sequence[RunHeight], least: np.ndarray, limits: Limits) -> Found:
    x = np.log([run.height for run in runs])
    x -= x.mean()
    y = np.log([run.width for run in runs]) + 0.5 * x
    errors = np.array([each.core.sum() ** -0.5 for each in mending.measured])
    widths = Scatter.about([x**0 * 3, x * 0.4, x**2 * 0.25], y - y.mean(), errors, np.arange(len(y)))
    for verdict, change in _outliers(mending, widths, 0.05, np.full(len(y), math.log1p(limits.error_widths))):
        if change > 0:
            figures = f"it is {math.exp(change):.1f} times as wide as the others imply"
            yield verdict.told(Reason.MIXED_LINE, "is too wide for one population of pulses", figures)


def _other_energy(mending: Mending, runs: Sequence[RunHeight], least: np.ndarray, limits: Limits) -> Found:
    heights, wander = response(runs), limits.gain_wander
    outliers = list(_outliers(mending, heights, wander, least, mixed_too=True))
    worst = int(np.argmax([verdict.effect / verdict.error for verdict, _ in outliers]))
    verdict, run, others = outliers[worst][0], runs[worst], [*runs[:worst], *runs[worst + 1 :]]
    twins = [
        other.name
        for other in others
        if other.name != run.name
        and abs(other.height - run.height) < 3 * math.hypot(other.error, run.error, wander * run.height)
    ]
    if twins and verdict.certain:
        what = f"holds {twins[0]} photons, as if the laser was not switched"
        yield verdict.told(Reason.WRONG_LINE, what, "their pulses are equally high")
    else:
        figures = f"its pulses are {run.miss:+.1%} off"
        if verdict.certain and (implied_ev := _implied_ev(run, others)) > 0:
            figures = f"the other lines put it near {line_name(implied_ev, roughly=True)}"
        yield verdict.told(Reason.WRONG_LINE, "does not fit its wavelength", figures)

    # Runs of several lines each may differ as wholes, while no single line stands out.
    gains = heights.offsets(10 * wander, 0, known=True).mean * [
        not each.line.alone for each in mending.measured
    ]
    figures = f"their gains are {np.ptp(gains) * steepness(runs):.1%} apart"
    yield RunVerdict(
        "the mixed runs differ", figures, effect=np.ptp(gains) / 2, error=wander, least=least.min()
    )


def _outliers(
    mending: Mending, scatter: Scatter, wander: float, least: np.ndarray, mixed_too: bool = False
) -> Iterator[tuple[RunVerdict, float]]:
    """Each line's miss, and a verdict on it that has no words yet. It names all who could be at fault.

    The lines of a mixed run share their conditions and have natural widths, so most checks pass over them.
    """
    misses, errors = scatter.misses(wander)
    gain = (misses / errors) ** 2  # in χ², if that line were left out
    lines = [each.line for each in mending.measured]
    for index, line in enumerate(lines):
        if line.alone or mixed_too:
            rivals = [lines[i] for i in np.argsort(-gain) if i != index and gain[i] > gain[index] - _PLAINLY]
            test = {"effect": abs(misses[index]), "error": errors[index], "least": least[index]}
            yield RunVerdict("", lines=(line, *rivals), certain=not rivals, **test), float(misses[index])


def _implied_ev(run: RunHeight, others: Sequence[RunHeight]) -> float:
    """The energy of this height, on the straight line of E / height against E through the nearest runs."""
    near = sorted(others, key=lambda other: abs(math.log(other.height / run.height)))[:4]
    if len({other.name for other in near}) < 2:
        return math.nan
    energy_ev, height = np.array([(other.energy_ev, other.height) for other in near]).T
    slope, intercept = np.polyfit(energy_ev, energy_ev / height, 1)
    return float(intercept * run.height / (1 - slope * run.height))
