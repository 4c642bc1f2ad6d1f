"""What the first page holds: the words for its template and the numbers for its scripts."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from ...model.pulses import line_name
from ..catalog.base import now
from ..catalog.detectors import Cooldown, Resonator, find_cooldown
from ..catalog.exports import Export
from ..catalog.jobs import Change, Job
from ..catalog.summary import Tally
from ..home import Home
from ..jobs import RunningJob, running_job
from ..outcomes import State, advice
from ..queries.status import ResonatorStatus, resonator_statuses
from .attention import Group, attention_groups
from .changes import SIGMAS, Changes, Shift, last_changes
from .layout import layouts
from .lines import Line, array_lines
from .nights import LastDrift, NightTrend, Steadiness, last_drifts, night_trends
from .rounding import rounded
from .trends import CooldownTrend, spread, trends

BATCH = 64  # resonators whose details share a file

_FEWEST_POINTS = 3  # of a trend
_LOCAL_MLFLOW = "http://127.0.0.1:5000"


@dataclass(frozen=True)
class Page:
    cooldown: Cooldown
    statuses: list[ResonatorStatus]
    tally: Tally
    attention: list[Group]
    unplaced: set[str]
    running: RunningJob | None
    changes: Changes | None
    drifts: dict[str, LastDrift]
    nights: list[NightTrend]
    lines: list[Line]
    trends: list[CooldownTrend]
    export: Export | None
    changed_since_export: int
    mlflow_url: str

    @classmethod
    def read(cls, home: Home, number: int | None, array: str | None) -> Self:
        with home.session() as session:
            cooldown = find_cooldown(session, number, array)
            statuses = resonator_statuses(session, cooldown)
            tally = Tally.of(statuses)
            unplaced = select(Resonator.name).filter_by(array_id=cooldown.array_id)
            exports = select(Export).filter_by(cooldown_id=cooldown.id).order_by(Export.id.desc())
            # An export of a stock board's filters takes none of the firmware's memory.
            images = (row for row in session.scalars(exports) if all("budget" in each for each in row.boards))
            export = next(images, None)
            return cls(
                cooldown=cooldown,
                statuses=statuses,
                tally=tally,
                attention=attention_groups(tally),
                unplaced=set(session.scalars(unplaced.where(Resonator.beam_flag != 0))),
                running=running_job(home, session, cooldown),
                changes=last_changes(session, cooldown, statuses),
                drifts=last_drifts(session, cooldown, statuses),
                nights=night_trends(session, cooldown),
                lines=array_lines(session, cooldown, statuses),
                trends=trends(session, cooldown),
                export=export,
                changed_since_export=_changed_since(session, export) if export else 0,
                mlflow_url=mlflow_url(home.mlflow_uri),
            )

    def words(self) -> dict[str, Any]:
        shifted = defaultdict(list)
        for name, shift in self.changes.shifts.items() if self.changes else ():
            shifted[shift].append(name)
        stock_r = [row.stock_r for row in self.statuses if row.stock_r and row.state == State.CALIBRATED]
        return {
            "page": self,
            "written_at": now(),
            "tally": self.tally,
            "trend_charts": [
                name for name, points in self._trend_points().items() if points >= _FEWEST_POINTS
            ],
            "shifted": {shift: shifted[shift] for shift in Shift if shift in shifted},
            "sigmas": SIGMAS,
            "median_stock_r": median(stock_r) if stock_r else None,
            "with_stock_r": len(stock_r),
            "other_estimators": Counter(
                row.estimator for row in self.statuses if row.estimator not in (None, "venom")
            ),
        }

    def numbers(self) -> dict[str, Any]:
        places = {row.id: index for index, row in enumerate(self.statuses)}
        return {
            "array": self.cooldown.array.name,
            "cooldown": self.cooldown.number,
            "batch": BATCH,
            "mlflow_url": self.mlflow_url,
            "mlflow_is_local": self.mlflow_url == _LOCAL_MLFLOW,
            "columns": self._columns(),
            "attention": [
                {"key": group.key, "title": group.title, "rows": [places[name] for name in group.resonators]}
                for group in self.attention
            ],
            "advice": {reason: advice(reason) for reason in {s.reason for s in self.statuses} if reason},
            "layouts": layouts(self.statuses, self.unplaced),
            "lines": [
                {"energy_ev": line.energy_ev, "label": line_name(line.energy_ev)}
                | {"r": spread(line.r), "filter_r": spread(line.filter_r)}
                for line in self.lines
            ],
            "trends": self.trends,
            "nights": self.nights,
            "boards": self.export.boards if self.export else [],
        }

    def _trend_points(self) -> dict[str, int]:
        """How many points each chart of a trend would have."""
        return {
            "night-r": sum(night.r is not None for night in self.nights),
            "night-drift": len(self.nights),
            "job-trend": sum(job.r is not None for job in self.trends[-1].jobs),
            "cooldown-trend": sum(bool(each.jobs and each.jobs[-1].r) for each in self.trends),
        }

    def _steadiness(self, status: ResonatorStatus) -> Steadiness | None:
        return self.drifts[status.id].steadiness if status.id in self.drifts else None

    def _columns(self) -> dict[str, Any]:
        """The table, a column at a time, which takes a quarter of the room of rows."""
        rows = self.statuses
        shifts, ratios = (self.changes.shifts, self.changes.r_ratios) if self.changes else ({}, {})
        return {
            "id": [row.id for row in rows],
            "state": _coded([row.state for row in rows]),
            "reason": _coded([row.reason for row in rows]),
            "feedline": _coded([row.feedline for row in rows]),
            "last_job": _coded([shifts.get(row.id) for row in rows]),
            "steadiness": _coded([self._steadiness(row) for row in rows]),
            "drift": rounded(
                self.drifts[row.id].gain_shift if row.id in self.drifts else None for row in rows
            ),
            "estimator": _coded([row.estimator for row in rows]),
            "pinned": _coded([row.pinned for row in rows]),
            "pulses": [row.pulses_in_use for row in rows],
            "version": [row.model_version for row in rows],
            "frequency_hz": [row.frequency_hz and round(row.frequency_hz) for row in rows],
            "r_ratio": rounded(ratios.get(row.id) for row in rows),
            **{
                name: rounded(getattr(row, name) for row in rows)
                for name in ("r", "r_error", "filter_r", "stock_r", "bias", "scale_error")
            },
        }


def mlflow_url(uri: str) -> str:
    """Where a browser finds the registry. Reports get passed on, so it holds no credentials."""
    if not uri.startswith(("http://", "https://")):
        return _LOCAL_MLFLOW
    return re.sub(r"://.*@", "://", uri).partition("?")[0].rstrip("/")


def _coded(values: Sequence[object]) -> dict[str, list[Any]]:
    codes = {value: code for code, value in enumerate(dict.fromkeys(values))}
    return {"values": list(codes), "codes": [codes[value] for value in values]}


def _changed_since(session: Session, export: Export) -> int:
    query = select(func.count(Change.resonator_id.distinct())).join(Job)
    later = Job.cooldown_id == export.cooldown_id, Change.created_at > export.created_at
    return session.scalar(query.where(*later)) or 0
