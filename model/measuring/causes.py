"""The verdict on a change of the operating point, with its cause where the evidence picks one out."""

import math

import numpy as np

from ..flags import PhotonFlag
from ..following.change import Cause, Change
from ..following.evidence import Evidence
from .verdicts import Limits, Verdict

UNLIKE = (
    "the pulses lack the calibration's shape, as with another sample rate, dropped samples, a step in the "
    "baseline, or a small change of gain or turn of the I/Q plane"
)
_ELSEWHERE = "the quiescent point is not the calibration's, as for another resonator, tone or cooldown"
_TONE = "the tone has drifted since the calibration"
_CORRECTED = ", and that was corrected"
TONE_FOLLOWED = _TONE + _CORRECTED

LARGEST_NOISE_CHANGE = 1.4  # beyond it, σ is no longer right to a fifth
# A larger change of the readout's gain or phase could make any resonator look like this one.
_LARGEST_READOUT_CHANGE = 0.15
_LARGEST_MISFIT = 30.0
_USUAL_LINEWIDTHS, _USUAL_R = 0.02, 10.0
_SURE = 0.9
_FLAG = PhotonFlag.OPERATING_POINT


def judge_change(
    change: Change, evidence: Evidence, corrects: bool, limits: Limits, r: float | None
) -> Verdict | None:
    """A verdict without a flag tells what was corrected. `r` is the resolving power, if it is known."""
    if mirrored := _mirrored(change, evidence, limits):
        return Verdict(mirrored, "", _FLAG)
    (cause, figures, of_readout), noise = _named(change), math.exp(change.values[Cause.NOISE])
    least = max(limits.error_widths / (r or _USUAL_R), limits.gain_wander)
    if _beyond(change, limits):
        alone = figures and change.unusual[[Cause.OFFSET_RE, Cause.NOISE]].max() < 0.5
        if (
            alone
            and change.misfit <= _LARGEST_MISFIT
            and (cause == _TONE or abs(change.linewidths) < _USUAL_LINEWIDTHS)
        ):
            return Verdict(cause, figures, _FLAG)
        point = change.point
        distance, error = (
            abs(each / point.unit) for each in (evidence.rest - point.rest, evidence.rest_error)
        )
        if distance < limits.sigmas * (point.offset_scatter + error):
            return Verdict(UNLIKE, "", PhotonFlag.SHAPE)
        return Verdict(_ELSEWHERE, f"it is {distance:.2f} pulse heights away", _FLAG)
    if not corrects:
        # A change of the readout is not in doubt once it is evident, whereas a detuning is always fitted.
        verdict = Verdict(cause, figures, _FLAG, change.sure_effect - least, change.effect_error, 0)
        return verdict if verdict.severity(0 if of_readout else 0.75 * limits.sigmas) > 1 else None
    if not 1 / LARGEST_NOISE_CHANGE <= noise <= LARGEST_NOISE_CHANGE:
        cause = "the noise is not the calibration's" + ", or most baselines hold an earlier pulse" * (
            noise > 1
        )
        return Verdict(
            cause, f"they scatter {noise:.2g} times as much" if noise > 1 else "it is lower", _FLAG
        )
    if max(change.doubt, change.error / 2) > max(2 * least, limits.sigmas * limits.gain_wander):
        figures = f"energies would be uncertain by {change.error:.1%}"
        return Verdict(f"{cause}, further than can be followed", figures, _FLAG)
    verdict = Verdict(cause + _CORRECTED, figures, None, change.effect, change.effect_error, least)
    return verdict if verdict.severity(limits.sigmas) > 1 else None


def _mirrored(change: Change, evidence: Evidence, limits: Limits) -> str | None:
    """The slip of the wiring that explains the evidence far better, if one does."""
    point = change.point
    if not point.bend:
        # Noise alone gives a few low boxes, on either side.
        along = (evidence.direction * abs(point.unit) / point.unit).real
        reversed_ = evidence.boxes >= max(8, evidence.cells / 4) and along < -0.15
        return "the sign is reversed" if reversed_ else None
    if change.misfit > _LARGEST_MISFIT or change.unusual[Cause.OFFSET_RE :].max() > 0.5:
        for cause, factor in (("I and Q are swapped", 1j), ("Q has the opposite sign", 1 + 0j)):
            mirrored = Change.of(point, evidence.mirrored(factor))
            if mirrored.surprise < change.surprise - 10 and not _beyond(mirrored, limits):
                return cause
    return None


def _named(change: Change) -> tuple[str, str, bool]:
    """The cause, its figures if it is a single one, and whether the readout has surely changed."""
    x = change.values
    gain, turn = change.unusual[Cause.GAIN], change.unusual[Cause.TURN : Cause.NOISE].sum()
    if gain > _SURE >= turn:
        return (
            "the gain has changed since the calibration",
            f"by a factor of {math.exp(x[Cause.GAIN]):.3g}",
            True,
        )
    # Pulses that turn about a quiescent point that stays may have any fault of shape.
    if turn > _SURE >= gain and change.unusual[Cause.TURN] > 0.5:
        angle = math.remainder(x[Cause.TURN] + x[Cause.TWIST], math.tau)
        return "the I/Q plane has rotated since the calibration", f"by {angle:+.2f} rad", True
    if gain + turn < 1 - _SURE and change.point.bend:
        return _TONE, f"by {change.linewidths:+.3f} linewidths", False
    return "the operating point has changed since the calibration", "", bool(max(gain, turn) > _SURE)


def _beyond(change: Change, limits: Limits) -> bool:
    """Whether a change is unexplained, or is too large to undo."""
    x = change.values
    return not (
        change.misfit <= _LARGEST_MISFIT
        and max(abs(x[Cause.GAIN]), abs(x[Cause.TURN] + x[Cause.TWIST])) <= _LARGEST_READOUT_CHANGE
        and abs(change.linewidths) <= limits.detuning_linewidths
        and change.offset <= limits.offset_heights
        and np.sum(change.unusual[Cause.OFFSET_IM :] > 0.5) < 3  # More causes at once would fit anything.
    )
