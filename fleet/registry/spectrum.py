"""A version's spectrum, drawn from the catalog when somebody looks at it."""

import io
import threading

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sqlalchemy import select
from sqlalchemy.orm import Session

from ...model.calibration.calibrate import Calibrated
from ...model.pulses import line_name
from ..catalog.calibrations import Calibration
from ..catalog.detectors import Array, Cooldown, Resonator
from ..catalog.models import load_calibrations
from .names import model_name

_MOST_LABELS = 8
_DRAWING = threading.Lock()  # Matplotlib's fonts are not for threads.


def spectrum_of_run(session: Session, run_id: str) -> bytes | None:
    """A PNG image, or None where the run is not a calibration's."""
    found = session.scalar(select(Calibration).filter_by(mlflow_run_id=run_id, pruned=False))
    return found and _picture(session, found)


def spectrum_of_version(session: Session, model: str, version: int) -> bytes | None:
    query = (
        select(Calibration.id, Array.name, Resonator.name)
        .select_from(Calibration)
        .join(Resonator)
        .join(Array)
    )
    for key, array, resonator in session.execute(
        query.where(Calibration.version == version, ~Calibration.pruned)
    ):
        if model_name(array, resonator) == model:
            return _picture(session, session.get_one(Calibration, key))
    return None


def _picture(session: Session, calibration: Calibration) -> bytes:
    [(_, calibrated)] = load_calibrations(session, [calibration.id])
    resonator = session.get_one(Resonator, calibration.resonator_id).name
    cooldown = session.get_one(Cooldown, calibration.cooldown_id).number
    image = io.BytesIO()
    with _DRAWING:
        title = f"Resonator {resonator}, cooldown {cooldown}, version {calibration.version}"
        draw_spectrum(calibrated, title).savefig(image, format="png", dpi=192)
    return image.getvalue()


def draw_spectrum(calibrated: Calibrated, title: str) -> Figure:
    """Wide and low, for the strip below MLflow's page."""
    figure = Figure(figsize=(9.6, 2.4), layout="constrained")
    axes = figure.add_subplot()
    plot_spectra(axes, calibrated)
    axes.set_title(title, fontsize="medium", parse_math=False)
    return figure


def plot_spectra(axes: Axes, calibrated: Calibrated) -> None:
    summary, scores = calibrated.pulse_summary, {line.energy_ev: line for line in calibrated.score.lines}
    for n, (energy_ev, edges) in enumerate(zip(summary.lines_ev, summary.spectrum_edges_ev, strict=True)):
        score, colour = scores.get(energy_ev), f"C{n}"
        label = line_name(energy_ev) + (f": R {score.r:.1f} ± {score.r_error:.1f}" if score else "")
        axes.stairs(summary.spectra[n], edges, fill=True, color=colour, alpha=0.5, label=label)
        if summary.training_spectra is not None:
            axes.stairs(summary.training_spectra[n], edges, color=colour)
        axes.axvline(energy_ev, color=colour, linestyle=":", linewidth=1)
    marks = "held out" if summary.training_spectra is None else "filled: held out; outline: training"
    axes.set(xlabel=f"Estimated energy (eV)\n{marks}; dotted: true energy", ylabel="Pulses per bin")
    axes.yaxis.get_major_locator().set_params(integer=True)  # pyright: ignore[reportCallIssue]
    if len(summary.lines_ev) <= _MOST_LABELS:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
