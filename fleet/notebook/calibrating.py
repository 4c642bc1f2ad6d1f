"""`calibrate`, and the error for a resonator that a job would flag."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, SupportsFloat, SupportsIndex

from numpy.typing import ArrayLike
from pydantic import ValidationError

from ...model.calibration.calibrate import Calibrated
from ...model.calibration.count_rate import measure_edge, with_tails
from ...model.calibration.run_gains import RunHeight
from ...model.calibration.run_review import run_heights
from ...model.front_end.geometry import Geometry, measure_timing
from ...model.measuring.verdicts import Limits
from ...model.outcome import Flagged, Reason
from ...model.pulses import Pulses
from ...model.recipe import Recipe
from ..catalog.artifact import decode
from ..catalog.pictures import suspects
from ..errors import FleetError
from ..outcomes import Withheld
from ..recalibration.gate import judge
from ..recalibration.worker import TrainingTask, calibrate_pulses
from ..settings.recipes import for_count_rate, for_readout, read_recipe
from ..settings.sections import GateSettings, checked_limits
from .arrays import as_sweep, read_runs
from .calibration import Calibration

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Where a job's advice names a manifest or a command.
_ADVICE = {
    Reason.WRONG_LINE: "Check that run's wavelength, and which laser was on.",
    Withheld.FAILED_GATE: 'Take more pulses, or try recipe="paper".',
}
_RUN_FIGURES = ("energy_ev", "height", "error", "expected", "miss", "sigmas")


class FlaggedError(FleetError):
    """A job would flag this resonator, for the `reason` that `status` would give."""

    def __init__(
        self,
        reason: Reason | Withheld,
        detail: str,
        run: str | None = None,
        heights: tuple[RunHeight, ...] = (),
        can_be_accepted: bool = False,
    ) -> None:
        super().__init__(reason, detail, run, heights, can_be_accepted)
        self.reason: str = reason.value
        self.detail = detail
        self.run = run  # the suspect, as "980 nm"
        self.can_be_accepted = can_be_accepted
        self._advice = _ADVICE.get(reason) or Reason(reason).advice
        self._heights = sorted(heights, key=lambda each: each.energy_ev)

    def __str__(self) -> str:
        parts = [f"The resonator is flagged as {self.reason}: {self.detail.rstrip('.')}.", self._advice]
        parts += ["This error's `runs` and `plot()` show each run's pulse heights."] * bool(self._heights)
        return " ".join(parts + ["To calibrate in spite of it, pass accept=True."] * self.can_be_accepted)

    @property
    def runs(self) -> "pd.DataFrame":
        """Each run's height, the height that the others predict, and its `miss` as a share of the energy."""
        import pandas as pd

        rows = [
            (run.name, len(run.heights), *(getattr(run, name) for name in _RUN_FIGURES), suspect)
            for run, suspect in zip(self._heights, self._suspects(), strict=True)
        ]
        return pd.DataFrame(rows, columns=["line", "pulses", *_RUN_FIGURES, "suspect"])

    def plot(self) -> "Figure":
        """Each run's pulse heights, and height against energy with the miss marked."""
        from .plots import plot_runs

        if not self._heights:
            raise FleetError("There is nothing to plot, as fewer than two runs show pulses.")
        return plot_runs(self._heights, self._suspects())

    def _suspects(self) -> list[bool]:
        return suspects([(run.name, run.sigmas) for run in self._heights], self.reason, self.run)


def calibrate(
    runs: Mapping[Any, ArrayLike],
    *,
    sample_rate_hz: SupportsFloat,
    noise: ArrayLike | None = None,
    sweep: tuple[ArrayLike, ArrayLike] | None = None,
    tone_hz: SupportsFloat | None = None,
    trigger_index: SupportsIndex | None = None,
    recipe: Recipe | str | PathLike[str] = "fast",
    count_rate_hz: float | None = None,
    readout: str | None = None,
    limits: Mapping[str, float] | None = None,
    accept: bool = False,
) -> Calibration:
    """Calibrate one resonator, as a job would with it alone. Nothing is written.

    `runs` holds each laser's samples by its wavelength in nm, by text such as "5.9 keV", or by a tuple for
    lasers that were on together. Samples are records or a stream: complex, real with a last axis of I and Q,
    or real for one signal. So is `noise`. `sweep` is `(frequency_hz, s21)`, and needs `tone_hz`. `limits`
    changes the settings of that name. A resonator that a job would flag raises `FlaggedError`; with `accept`,
    the flag becomes a note if a model can be trained.
    """
    recipe = recipe if isinstance(recipe, Recipe) else read_recipe(recipe)
    recipe = for_readout(for_count_rate(recipe, count_rate_hz), readout)
    in_force, swept = _limits(limits), None if sweep is None else as_sweep(sweep, tone_hz)
    pulses, board, notes = read_runs(runs, sample_rate_hz, trigger_index, noise, swept, recipe.readout)
    if isinstance(pulses, Flagged):
        raise FlaggedError(
            pulses.reason, "no run holds a pulse" if pulses.reason == Reason.NO_PULSES else pulses.detail
        )

    geometry = _geometry(pulses, recipe)
    task = TrainingTask(recipe=recipe, geometry=geometry, limits=in_force, accept=bool(accept), readout=board)
    attempt = calibrate_pulses(pulses, task)
    if isinstance(result := attempt.result, Flagged):
        heights = run_heights(pulses, recipe, task.limits)
        raise FlaggedError(result.reason, result.detail, result.run, heights, attempt.withheld is not None)
    calibrated = decode(result.content, Calibrated)
    if not (verdict := judge(result.best_score, result.filter_score, None, GateSettings())).passed:
        if not accept:
            heights = run_heights(pulses, recipe, task.limits)
            raise FlaggedError(Withheld.FAILED_GATE, verdict.reason, None, heights, True)
        note = f"accepted in spite of the gate: {verdict.reason}"
        calibrated = replace(calibrated, notes=(*calibrated.notes, note))
    return Calibration(calibrated, task.limits, tuple(notes), result.stock_r)


def _geometry(pulses: Pulses, recipe: Recipe) -> Geometry | None:
    """What a job gives the board of this one resonator. It is measured before any run is mended."""
    training, _ = pulses.sides(recipe.validation_fraction)
    if (timing := measure_timing(pulses, training)) is None:
        return None
    geometry = Geometry.for_timings([timing], recipe.front_end)
    if not recipe.count_rate_hz:
        return geometry
    edge = measure_edge(pulses.select(training))
    return with_tails(geometry, [edge] if edge else [])


def _limits(changes: Mapping[str, float] | None) -> Limits:
    try:
        return checked_limits({} if changes is None else changes)
    except ValidationError as error:
        problem = error.errors()[0]
        known = ", ".join(vars(Limits()))
        place = ".".join(map(str, ("limits", *problem["loc"])))
        raise FleetError(f"{place}: {problem['msg']}. The limits are {known}.") from None
