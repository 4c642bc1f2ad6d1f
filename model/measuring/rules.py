"""The table of flag rules, which every photon passes through after its front end's screen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..flags import CONTAMINATED, FLAG, PhotonFlag
from .candidates import Candidates
from .record_checks import Range, RecordChecks


class Photons(NamedTuple):
    """What a rule may look at."""

    found: Candidates
    energy_ev: np.ndarray
    range_ev: Range
    checks: RecordChecks | None
    restored: bool = False  # The screen saw samples that the follower had mapped, and so no flat top.


class Rule(NamedTuple):
    flag: PhotonFlag
    holds: Callable[[Photons], np.ndarray | bool]
    unless: int = 0  # flags, from the screen or an earlier rule, that explain what this one would find


def _out_of_range(photons: Photons) -> np.ndarray:
    return photons.energy_ev != photons.energy_ev.clip(*photons.range_ev)


def _misshapen(photons: Photons) -> np.ndarray | bool:
    if not (photons.checks and (lone := photons.found.lone)):
        return False
    return photons.checks.misshapen(lone.windows, lone.front_end, photons.energy_ev, photons.range_ev)


def _moved(photons: Photons) -> np.ndarray | bool:
    if not (photons.checks and (lone := photons.found.lone)):
        return False
    return photons.checks.moved(lone.windows, lone.front_end)


RULES = [
    Rule(PhotonFlag.SATURATED, lambda photons: photons.restored and photons.found.clipped),
    Rule(PhotonFlag.OUT_OF_RANGE, _out_of_range),
    Rule(PhotonFlag.SHAPE, _misshapen, unless=~PhotonFlag(0)),
    Rule(PhotonFlag.OPERATING_POINT, _moved, unless=CONTAMINATED),
    Rule(PhotonFlag.PILE_UP, lambda photons: photons.found.cut_short | photons.found.crowded),
    Rule(PhotonFlag.SATURATED, lambda photons: photons.found.clipped, unless=~PhotonFlag(0)),
]


def apply_rules(photons: Photons, screened: np.ndarray) -> np.ndarray:
    flag = screened.astype(FLAG)
    for rule in RULES:
        if (holds := rule.holds(photons)) is not False:
            flag[holds & (flag & FLAG(rule.unless) == 0)] |= FLAG(rule.flag)
    return flag
