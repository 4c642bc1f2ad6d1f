"""Judging photons in groups: a small change of shape hides in one pulse, but not in the median of many."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..flags import CONTAMINATED, FLAG, PhotonFlag
from ..front_end.onset import moved_earlier
from .causes import UNLIKE
from .estimator import Estimator
from .record_checks import FEATURES, box_edges
from .verdicts import Verdict

UNCHECKED = (
    "This model is from a release that stored no operating point or pulse shape, so it cannot tell whether "
    "the gain, phase, tone or resonator has changed. `venom-fleet recalibrate --force` makes one that can."
)

GROUP = 1024  # photons that are judged together
_FEWEST = 8
# Of the median residual, in χ². Real pulses between their lines reach 0.7, and an error of 3% gives about 2.
_LARGEST_MISFIT = 2.0
_LARGEST_FOLLOWED_MISFIT = 4.0  # where the follower has taken out a gain and a turn, the subtle causes
_USUALLY_MISSHAPEN, _ENERGY_BANDS = 0.05, 32
_MANY = 0.2  # share of the photons
_KNOWN_SHAPES = 0.75  # the middle of the range of energies. Beyond the outer lines, the shape is a guess.


def in_groups(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Groups that do not depend on the blocks. A short remainder stays with the group before it."""
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= 2 * GROUP:
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            while len(joined) >= 2 * GROUP:
                yield joined[:GROUP]
                joined = joined[GROUP:]
            held, count = [joined], len(joined)
    if count:
        yield held[0] if len(held) == 1 else np.concatenate(held)


def realigned(traces: np.ndarray, late: int, estimator: Estimator, span: tuple[int, int]) -> np.ndarray:
    """With their pulses where the model expects them. An end may lack an eighth of what is read there."""
    if not late:
        return traces
    at, geometry = estimator.front_end.trigger_index, estimator.front_end.geometry
    before, after = max(geometry.before, span[0]), max(geometry.after, span[1])
    if at + late < before - before // 8:
        raise ValueError(f"its pulses start at sample {at + late}, but this model reads {before} before that")
    if (held := traces.shape[1] - at - late) < after - after // 8:
        raise ValueError(
            f"its records end {held} samples after their pulses start, but this model reads {after}"
        )
    # A model for a count rate reads on, for the record's later photons.
    return moved_earlier(traces, late, at + (max(after, held) if estimator.tails else after))


def judge_group(estimator: Estimator, rows: np.ndarray) -> Verdict | None:
    """What is wrong with these rows of `PHOTON` as a whole, but for those that the follower has refused."""
    rows = rows[np.isfinite(rows["drift_error"])]
    if len(rows) < _FEWEST:
        return None
    return _judge_shape(estimator, rows) or _judge_flags(rows["flag"])


def forgive_shared_shape(estimator: Estimator, rows: np.ndarray) -> None:
    """Clears the flag of lone pulses that differ from the calibration's only as their neighbours do.

    Drift changes every pulse's shape a little, and beyond the outer lines the shape is a guess. Whether a
    change that all energies share matters is for `judge_group` to say.
    """
    checks, flag, range_ev = estimator.checks, rows["flag"], estimator.scale.range_ev
    whole = (flag & ~FLAG(PhotonFlag.SHAPE) == 0) & np.isfinite(rows["drift_error"])
    band = np.digitize(rows["energy_ev"], np.linspace(*range_ev, _ENERGY_BANDS + 1))
    for each in np.unique(band[whole & (flag != 0)]):
        members = np.flatnonzero(whole & (band == each))
        if not checks or len(members) < _FEWEST or np.mean(flag[members] != 0) < _USUALLY_MISSHAPEN:
            continue
        residuals = rows["residual"][members].astype(np.float32)
        shared = np.median(residuals, axis=0)
        if shared @ shared < 2 * checks.misfit_limit:
            flag[members[~checks.beyond_limit(residuals - shared, rows["energy_ev"][members], range_ev)]] = 0


def _judge_shape(estimator: Estimator, rows: np.ndarray) -> Verdict | None:
    checks, (low, high), geometry = estimator.checks, estimator.scale.range_ev, estimator.front_end.geometry
    usable = np.isfinite(rows["residual"][:, 0]) & (rows["flag"] & CONTAMINATED == 0)
    usable &= np.abs(2 * rows["energy_ev"] - low - high) <= _KNOWN_SHAPES * (high - low)
    # Photons with a flag of their own must not condemn the others.
    if np.sum(unflagged := usable & (rows["flag"] == 0)) >= max(_FEWEST, usable.sum() / 4):
        usable = unflagged
    if not checks or usable.sum() < _FEWEST:
        return None
    residual = np.median(rows["residual"][usable].astype(np.float32), axis=0)
    # Less than a sample of timing cannot be realigned, and does no harm. It shows in the box of the rise.
    step = checks.whitening[:, :2] @ checks.shape[2:4, 0].astype(np.float64)
    step *= 1.5 / (box_edges(geometry)[1] * geometry.decimation)
    residual = residual - np.clip(residual @ step / (step @ step + 1e-12), -1, 1) * step
    chance = math.pi / 2 * FEATURES / usable.sum()
    largest = _LARGEST_FOLLOWED_MISFIT if estimator.operating_point else _LARGEST_MISFIT
    verdict = Verdict(UNLIKE, "", PhotonFlag.SHAPE, float(residual @ residual) - largest, chance, 0)
    return verdict if verdict.severity(4) > 1 else None


def _judge_flags(flags: np.ndarray) -> Verdict | None:
    words = {
        PhotonFlag.OVERFLOW: (_MANY, "the signal is beyond what the fixed-point image can hold"),
        PhotonFlag.TOO_BRIGHT: (_MANY, "the light is brighter than the model was trained for"),
        PhotonFlag.OPERATING_POINT: (_MANY, "the operating point comes and goes"),
        PhotonFlag.SHAPE: (_MANY, "many pulses lack the calibration's shape"),
        PhotonFlag.EMPTY: (0.5, "most hold no pulse at the trigger"),
        PhotonFlag.SATURATED: (0.5, "most pulses are clipped"),
        PhotonFlag.PILE_UP: (
            0.5,
            "most pulses overlap others, or are noisier than the calibration's. In bright light, "
            "`recalibrate --count-rate HZ` keeps more",
        ),
        PhotonFlag.OUT_OF_RANGE: (0.5, "most pulses lie beyond the calibrated energies"),
    }
    for flag, (limit, cause) in words.items():
        if (share := np.mean(flags & flag != 0)) > limit:
            return Verdict(cause, f"{share:.0%} are flagged so")
    return None
