"""The part of an estimator that is trained for a count rate."""

from dataclasses import dataclass

import numpy as np

from ..flags import FLAG, PhotonFlag
from .corrections import BaselineCorrection, TailCorrection
from .stream import TailFrontEnd
from .tail_screen import TailScreen
from .timing import EdgeTiming


@dataclass(frozen=True)
class Tails:
    """All that an estimator trained for a count rate has beside its weights and its energy scale."""

    front_end: TailFrontEnd
    screen: TailScreen
    timing: EdgeTiming
    correction: TailCorrection
    baseline: BaselineCorrection

    def corrected(self, outputs: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An estimator's outputs for these photons, corrected, and their flags."""
        outputs = self.baseline.apply(outputs, edges)
        corrected, too_wide = self.correction.apply(outputs, np.minimum(edges["tail"], self.screen.tail_max))
        return corrected, self.screen.flags(edges, self.front_end) | too_wide * FLAG(PhotonFlag.PILE_UP)
