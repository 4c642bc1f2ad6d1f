"""What the resonators of a cooldown share: the front end's geometry, and a prior or backbone.

Each is made once, from a sample that depends on the catalog and not on the job's request or progress, and is
stored before any resonator trains. So every result is the same however the work is ordered or interrupted.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, field
from itertools import groupby
from typing import Self

from sqlalchemy import select

from ...model.calibration.count_rate import with_tails
from ...model.front_end.geometry import Geometry, Timing
from ..catalog.artifact import decode, encode
from ..catalog.calibrations import BoardGeometry, Prior
from ..catalog.detectors import Cooldown, Resonator
from ..catalog.jobs import Job
from ..catalog.runs import Run
from ..cluster.runner import Cluster
from ..cluster.task import Failure, Result, Task
from ..errors import FleetError
from ..home import Home
from .plan import Shape, training_runs
from .request import Request, digest
from .worker import PriorTask, Sample, fit_prior, sample_edges, sample_timings, sample_wander

_SAMPLE_SIZE = 16
_CANDIDATES = 256
# A prior costs a few cold starts, so for fewer resonators than this it saves nothing.
_FEWEST_FOR_PRIOR = 4

log = logging.getLogger(__name__)


@dataclass
class SharedParts:
    home: Home
    cooldown: Cooldown
    request: Request
    members: dict[Shape, dict[int, str]]  # names by `Resonator.id`; the commonest shape first
    geometries: dict[Shape, Geometry] = field(default_factory=dict)
    priors: dict[Shape, Prior] = field(default_factory=dict)
    wander: dict[Shape, float | None] = field(default_factory=dict)

    @classmethod
    def load(cls, home: Home, cooldown: Cooldown, request: Request) -> Self:
        """With as much as earlier jobs have made."""
        shared_parts = cls(home, cooldown, request, _members(home, cooldown))
        for shape in shared_parts.members:
            if geometry := shared_parts._stored_geometries().get(shape):
                shared_parts.geometries[shape] = geometry
                if prior := shared_parts._stored_prior(shape):
                    shared_parts.priors[shape] = prior
        return shared_parts

    @property
    def backbones(self) -> dict[Shape, str]:
        shared = self.priors if self.request.shared_backbone else {}
        return {shape: prior.uid for shape, prior in shared.items()}

    def measure_geometries(self, cluster: Cluster) -> None:
        for shape in self.members:
            if shape in self.geometries:
                continue
            if timings := _run(cluster, sample_timings, self._sample(shape), "Measuring the pulses' timing"):
                geometry = self._geometry_for(timings)
                if self.request.recipe.count_rate_hz and not geometry.tails:
                    edges = _run(cluster, sample_edges, self._sample(shape), "Measuring the pulses' edges")
                    geometry = with_tails(geometry, edges)
                self.geometries[shape] = geometry
                with self.home.session() as session:
                    row = BoardGeometry(key=self._geometry_key(shape), content=encode(self.geometries[shape]))
                    row.cooldown_id = self.cooldown.id
                    session.add(row)

    def measure_wander(self, cluster: Cluster, wanted: Collection[Shape | None]) -> None:
        """How far the array's gain moves between runs. Each job learns it afresh, from the runs in use."""
        for shape in self.members:
            if shape in wanted and len(self.members[shape]) >= _FEWEST_FOR_PRIOR:
                self.wander[shape] = _run(cluster, sample_wander, self._sample(shape), "Measuring the wander")

    def train_priors(self, cluster: Cluster, job: Job, wanted: Collection[Shape]) -> None:
        shared = self.request.shared_backbone
        fewest = 1 if shared else _FEWEST_FOR_PRIOR
        what = "the shared backbone" if shared else "the array's prior"
        for shape, geometry in self.geometries.items():
            if shape not in wanted or shape in self.priors:
                continue
            prior = self._stored_prior(shape)
            if prior is None and len(self.members[shape]) >= fewest:
                log.info("Training %s.", what)
                task = PriorTask(self._sample(shape), geometry, fewest, shared, self.wander.get(shape))
                if trained := _run(
                    cluster, fit_prior, task, f"Training {what}", not self.request.recipe.fused
                ):
                    prior = Prior(
                        array_id=self.cooldown.array_id,
                        job_id=job.id,
                        key=self._prior_key(shape),
                        backbone_key=self._backbone_key(shape) if shared else "",
                        inputs=_inputs(task.sample),
                        members=trained[0],
                        content=encode(trained[1]),
                    )
                    with self.home.session() as session:
                        session.add(prior)
            if prior:
                self.priors[shape] = prior

    def _sample(self, shape: Shape) -> Sample:
        """In the order of a hash of the names, which spreads the sample over feedlines and frequencies."""
        names = self.members[shape]
        chosen = sorted(names, key=lambda key: digest(names[key]))[:_CANDIDATES]
        with self.home.session() as session:
            runs = training_runs(session, self.cooldown, chosen)
        candidates = {names[key]: tuple(runs[key].values()) for key in chosen}
        return Sample(self.home.pulse_dir, candidates, _SAMPLE_SIZE, self.request.recipe, self.request.limits)

    def _geometry_for(self, timings: list[Timing]) -> Geometry:
        """One that is in use already, if these records hold it, so that they can share a board."""
        for geometry in self.geometries.values():
            if all(
                timing.sample_rate_hz == geometry.sample_rate_hz
                and geometry.before <= timing.trigger_index <= timing.record_samples - geometry.after
                and timing.decay_samples < geometry.after < 20 * timing.decay_samples
                for timing in timings
            ):
                return geometry
        return Geometry.for_timings(timings, self.request.recipe.front_end)

    def _geometry_key(self, shape: Shape) -> str:
        recipe = self.request.recipe
        variants = filter(None, [recipe.count_rate_hz and "tails", recipe.readout])
        return digest(shape, recipe.front_end.model_dump(mode="json"), *variants)

    def _stored_geometries(self) -> dict[Shape, Geometry]:
        shapes = {self._geometry_key(shape): shape for shape in self.members}
        with self.home.session() as session:
            rows = session.scalars(select(BoardGeometry).filter_by(cooldown_id=self.cooldown.id))
            return {shapes[row.key]: decode(row.content, Geometry) for row in rows if row.key in shapes}

    def _prior_key(self, shape: Shape) -> str:
        decimation = self.geometries[shape].decimation
        return digest(self.request.method_key, shape.sample_rate_hz, shape.signals, decimation)

    def _backbone_key(self, shape: Shape) -> str:
        lengths = {key: value for key, value in asdict(self.geometries[shape]).items() if value is not None}
        return digest(self._prior_key(shape), self.cooldown.id, lengths)

    def _stored_prior(self, shape: Shape) -> Prior | None:
        """An array keeps its first prior. A cooldown keeps its backbone, unless all of it is forced."""
        query = select(Prior).filter_by(array_id=self.cooldown.array_id, key=self._prior_key(shape))
        if not self.request.shared_backbone:
            query = query.order_by(Prior.id)
        else:
            query = query.filter_by(backbone_key=self._backbone_key(shape)).order_by(Prior.id.desc())
            if self.request.force and self.request.resonators is None:
                commonest = next(s for s, each in self.geometries.items() if each == self.geometries[shape])
                query = query.filter_by(inputs=_inputs(self._sample(commonest)))
        with self.home.session() as session:
            return session.scalar(query.limit(1))


def _members(home: Home, cooldown: Cooldown) -> dict[Shape, dict[int, str]]:
    columns = Run.kind, Run.records, Run.sample_rate_hz, Run.samples, Run.signals
    query = (
        select(Resonator.id, Resonator.name, *columns)
        .join(Run, Run.resonator_id == Resonator.id)
        .where(Run.cooldown_id == cooldown.id, ~Run.superseded, ~Resonator.masked)
        .order_by(Resonator.id, Run.id)
    )
    members: dict[Shape, dict[int, str]] = defaultdict(dict)
    with home.session() as session:
        for (key, name), runs in groupby(session.execute(query), lambda row: (row.id, row.name)):
            if shape := Shape.of(runs):
                members[shape][key] = name
    return dict(sorted(members.items(), key=lambda item: (-len(item[1]), item[0])))


def _inputs(sample: Sample) -> str:
    return digest([sorted(run.checksum for run in runs) for runs in sample.candidates.values()])


def _run(
    cluster: Cluster, function: Callable[[Task], Result], task: Task, what: str, gpu: bool = False
) -> Result:
    [(_, result)] = cluster.map(function, [task], gpu)
    if isinstance(result, Failure):
        raise FleetError(f"{what} failed: {result.message}\n{result.traceback}".rstrip())
    return result
