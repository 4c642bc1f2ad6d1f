"""The share of photons kept, their resolving power and their bias, at one count rate."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from ..robust import FWHM_PER_SIGMA

FEWEST_PHOTONS = 30  # for a score

_CLIP_SIGMAS = 4.0  # as in the score of lone pulses


@dataclass(frozen=True)
class RatePoint:
    """A `synthetic` point is of all photons in scenes made from the fitted response.

    A `measured` one is of the held-out laser photons that overlap another, at the rate of their own runs.
    """

    source: Literal["synthetic", "measured"]
    rate_hz: float
    photons: int
    kept: float  # the share of them that have flag 0
    r: float | None  # of those, slope-corrected. None, like the rest, where too few are kept
    r_error: float | None
    bias: float | None  # the mean of Ê / E - 1
    bias_error: float | None

    @classmethod
    def score(
        cls,
        source: Literal["synthetic", "measured"],
        rate_hz: float,
        photons: int,
        true_ev: np.ndarray,
        kept_ev: np.ndarray,
        lines_ev: np.ndarray,
        lone_sigma_ev: np.ndarray,
    ) -> Self:
        """R is the lone photons' mean over the lines, times how much narrower or wider the kept ones are.

        So the lines pool their photons, and a few dozen give a figure.
        """
        count = len(kept_ev)
        if count < FEWEST_PHOTONS // 2:
            return cls(source, rate_hz, photons, count / photons, None, None, None, None)
        sigma_ev = np.interp(true_ev, lines_ev, lone_sigma_ev)
        error = np.clip((kept_ev - true_ev) / sigma_ev, -2 * _CLIP_SIGMAS, 2 * _CLIP_SIGMAS)
        reach = _CLIP_SIGMAS * max(1.0, 1.4826 * float(np.median(np.abs(error - np.median(error)))))
        error_ev = sigma_ev * error.clip(np.median(error) - reach, np.median(error) + reach)
        # The prior holds the slope at 1 where the photons are all of one line.
        design = np.vstack([np.c_[np.ones(count), true_ev] / sigma_ev[:, None], [0, 10]])
        trend = np.linalg.lstsq(design, np.r_[error_ev / sigma_ev, 0])[0]
        width = np.sqrt(np.sum((error_ev / sigma_ev - design[:-1] @ trend) ** 2) / (count - 2))
        r = float((1 + trend[1]) * np.mean(lines_ev / lone_sigma_ev) / (FWHM_PER_SIGMA * max(width, 1e-6)))
        bias = error_ev / true_ev
        errors = r / (2 * count) ** 0.5, float(bias.std(ddof=1)) / count**0.5
        return cls(source, rate_hz, photons, count / photons, r, errors[0], float(bias.mean()), errors[1])
