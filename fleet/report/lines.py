"""Every resonator's R at each of the array's calibration lines."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from ..catalog.calibrations import Calibration, Deployment
from ..catalog.detectors import Cooldown
from ..queries.status import ResonatorStatus

_MOST_LINES = 24
FIGURES = ("r", "r_error", "filter_r", "bias")


@dataclass(frozen=True)
class Line:
    energy_ev: float
    r: np.ndarray  # (resonators,), NaN where it has no deployed model or lacks this line
    r_error: np.ndarray
    filter_r: np.ndarray
    bias: np.ndarray


def array_lines(session: Session, cooldown: Cooldown, statuses: Sequence[ResonatorStatus]) -> list[Line]:
    """The commonest lines, by rising energy."""
    places = {status.calibration_id: index for index, status in enumerate(statuses)}
    query = (
        select(Calibration.id, Calibration.lines)
        .join(Deployment, Deployment.calibration_id == Calibration.id)
        .where(Deployment.cooldown_id == cooldown.id)
    )
    scores: dict[float, dict[int, list[float | None]]] = defaultdict(dict)
    for key, lines in session.execute(query.execution_options(yield_per=1000)):
        for line in lines if key in places else ():
            scores[float(f"{line['energy_ev']:.6g}")][places[key]] = [line[name] for name in FIGURES]
    found = []
    for energy_ev in sorted(sorted(scores, key=lambda line: -len(scores[line]))[:_MOST_LINES]):
        table = np.full((len(statuses), len(FIGURES)), np.nan)
        table[list(scores[energy_ev])] = np.array(list(scores[energy_ev].values()), float)
        found.append(Line(energy_ev, *table.T))
    return found
