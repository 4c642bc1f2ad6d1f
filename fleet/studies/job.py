"""`study`, from the request to the files. It only reads the catalog, so it cannot change what is deployed."""

import difflib
import importlib.util
import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from ...model.outcome import Flagged, Reason
from ...model.recipe import Recipe
from ...model.studies import STUDIES
from ...model.studies.tables import Row
from ...model.studies.trials import Trial, Trials
from ...model.studies.variants import Variant
from ..catalog.base import now
from ..catalog.detectors import find_cooldown, find_resonator
from ..cluster.runner import Cluster
from ..cluster.task import Failure
from ..errors import FleetError, UnavailableError
from ..home import Home
from ..recalibration.plan import training_runs
from ..registry.names import model_name
from ..settings.recipes import read_recipe
from .findings import Findings, write_files
from .worker import TrialTask, run_trial

Progress = Callable[[int, int], None]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StudyResult:
    study: str
    array: str
    cooldown: int
    resonator: str
    rows: list[Row]
    files: list[Path]  # the table, the table by line and the figure
    failures: list[str]  # a message for each trial that the rows lack
    mlflow_run_id: str | None
    registry_error: str | None  # why there is no such run


def study(
    home: Home,
    name: str,
    resonator: str,
    cooldown: int | None = None,
    array: str | None = None,
    *,
    recipe: Recipe | str | os.PathLike[str] = "fast",
    seeds: int = 3,
    budget: int | None = None,
    variants: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress = lambda done, total: None,
) -> StudyResult:
    """Run one of the paper's experiments on a resonator's stored pulses.

    Each network is trained `seeds` times, from the recipe's seed upwards. `budget` gives every network
    exactly that many synthetic pulses; without it the recipe decides. `variants` picks rows by name.
    """
    if name not in STUDIES:
        raise FleetError(f"There is no study {name!r}. Choose from {', '.join(STUDIES)}.")
    if seeds < 1 or (budget is not None and budget < 1):
        raise FleetError(f"seeds is {seeds} and budget is {budget}. Both must be at least 1.")
    recipe = recipe if isinstance(recipe, Recipe) else read_recipe(recipe)
    if budget:
        recipe = recipe.with_settings({"training": {"pulses": budget, "escalate": False}})
    chosen = _choose(name, [variants] if isinstance(variants, str) else variants)

    with home.session() as session:
        found = find_cooldown(session, cooldown, array)
        row = find_resonator(session, found.array, resonator)
        runs = tuple(training_runs(session, found, [row.id])[row.id].values())
        array, cooldown, resonator = found.array.name, found.number, row.name
    if not runs:
        raise FleetError(f"Cooldown {cooldown} has no runs of resonator {resonator!r}. Ingest some first.")
    tasks = [
        TrialTask(
            name,
            variant,
            variant.recipe(recipe, recipe.seed + offset),
            home.pulse_dir,
            runs,
            home.settings.limits,
        )
        for offset in range(seeds)
        for variant in chosen
        if not (variant.classical and offset)
    ]
    if not home.settings.ray_address:
        _require_torch(name, tasks)
    folder = Path(out).expanduser() if out else Path("studies", f"{model_name(array, resonator)}-{cooldown}")
    _require_writable(folder)

    started_at, gathered = now(), _Gathered(chosen)

    def findings() -> Findings:
        return Findings(name, array, cooldown, resonator, recipe, chosen, gathered.trials, started_at)

    try:
        _run(home, tasks, gathered, resonator, progress)
    except KeyboardInterrupt:
        if gathered.trials:
            kept = write_files(findings(), folder, f"{name}-unfinished")[0]
            log.warning("Interrupted. The trials that had finished are in %s.", kept)
        raise
    if not gathered.trials:
        raise FleetError(f"Every trial failed. The first was {gathered.failures[0]}")

    for note in next(iter(gathered.trials.values()))[0].notes:
        log.warning("Resonator %s: %s.", resonator, note)
    finished = findings()
    files, run_id, registry_error = write_files(finished, folder, name), None, None
    try:
        from .mlflow_runs import log_study

        run_id = log_study(home, finished, files)
    except UnavailableError as error:
        registry_error = str(error)
    return StudyResult(
        name, array, cooldown, resonator, finished.rows, files, gathered.failures, run_id, registry_error
    )


class _Gathered:
    """Trials as they arrive, given back in an order that does not depend on the workers."""

    def __init__(self, variants: Sequence[Variant]) -> None:
        self._trials: Trials = {variant.name: [] for variant in variants}
        self.failures: list[str] = []

    def add(self, task: TrialTask, result: Trial | Flagged | Failure) -> None:
        if isinstance(result, Trial):
            self._trials[task.variant.name].append(result)
        else:
            cause = result.detail if isinstance(result, Flagged) else result.message
            self.failures.append(f"{task.variant.name}, seed {task.recipe.seed}: {cause.rstrip('.')}.")

    @property
    def trials(self) -> Trials:
        return {
            name: sorted(seeds, key=lambda trial: trial.recipe.seed)
            for name, seeds in self._trials.items()
            if seeds
        }


def _run(home: Home, tasks: list[TrialTask], gathered: _Gathered, resonator: str, progress: Progress) -> None:
    on_gpu = not tasks[0].recipe.training.device.endswith("cpu")
    progress(0, len(tasks))
    with Cluster.start(home.settings) as cluster, closing(cluster.map(run_trial, tasks, on_gpu)) as results:
        for done, (task, result) in enumerate(results, 1):
            # Any other verdict is on the pulses, and every trial would repeat it.
            if isinstance(result, Flagged) and result.reason != Reason.POOR_MODEL:
                raise FleetError(
                    f"Resonator {resonator!r} cannot be studied: {result.detail} ({result.reason}). "
                    f"{result.reason.advice}"
                )
            gathered.add(task, result)
            progress(done, len(tasks))


def _choose(name: str, wanted: Sequence[str] | None) -> list[Variant]:
    known = {variant.name: variant for variant in STUDIES[name].variants}
    for unknown in (variant for variant in wanted or () if variant not in known):
        close = difflib.get_close_matches(unknown, known, n=1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise FleetError(f"The {name} study has no variant {unknown!r}.{hint} It has: {', '.join(known)}.")
    return [variant for variant in known.values() if not wanted or variant.name in wanted]


def _require_torch(name: str, tasks: Sequence[TrialTask]) -> None:
    if importlib.util.find_spec("torch"):
        return
    install = "PyTorch: pip install torch"
    if STUDIES[name].needs_torch:
        raise FleetError(f"The {name} study needs {install}.")
    if names := {task.variant.name: 0 for task in tasks if not (task.recipe.fused or task.variant.classical)}:
        raise FleetError(f"To train {', '.join(names)}, install {install}. Or choose others with --variant.")


def _require_writable(folder: Path) -> None:
    """Before the training, which a late refusal would waste. The folder itself is made with its files."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise FleetError(f"{folder} cannot be written: {error.strerror}. Choose another --out.") from None
