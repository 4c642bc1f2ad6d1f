"""A calibration as a notebook sees it."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self, SupportsFloat

from numpy.typing import ArrayLike

from ...model.calibration.calibrate import Calibrated
from ...model.calibration.scoring import LineScore
from ...model.measuring.estimator import Prediction
from ...model.measuring.meter import EstimatorName
from ...model.measuring.verdicts import Limits
from ...model.pulses import line_name
from ..catalog.artifact import decode, encode
from ..deployment.loading import meter_for
from ..deployment.predict import predict_with
from ..errors import FleetError
from ..readers.errors import InputError
from ..readers.formats import naming
from ..staging import staged_file
from .arrays import read_for_meter

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LARGEST_FILE_BYTES = 2**28
_HEADINGS = ("Line", "Held-out pulses", "R", "Optimal filter's R", "Bias")


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """One resonator's network and optimal filter, both scored on the same held-out pulses."""

    _calibrated: Calibrated
    _limits: Limits = field(default_factory=Limits)
    _input_notes: tuple[str, ...] = ()
    stock_r: float | None = None  # of a stock board's filter, with a `readout`. It is not saved.

    @property
    def r(self) -> float:
        """The network's resolving power, E/ΔE, averaged over the lines."""
        return self._calibrated.score.r

    @property
    def r_error(self) -> float:
        return self._calibrated.score.r_error

    @property
    def filter_r(self) -> float:
        return self._calibrated.filter_score.r

    @property
    def bias(self) -> float:
        """The mean size of the lines' offsets, as a share of their energies."""
        return self._calibrated.score.bias

    @property
    def scale_error(self) -> float | None:
        """The standard error of the energy scale, as a share of the energy."""
        return self._calibrated.scale_error

    @property
    def estimator(self) -> str:
        """The one that `predict` uses unless told another: "venom", or a simpler one that is better here."""
        return self._calibrated.best_estimator

    @property
    def notes(self) -> list[str]:
        """What was found in the arrays, what was mended, and what to beware of."""
        return [*self._input_notes, *self._calibrated.notes]

    @property
    def lines(self) -> "pd.DataFrame":
        """The scores at each line, beside the optimal filter's."""
        import pandas as pd

        def table(scores: Sequence[LineScore]) -> pd.DataFrame:
            return (
                pd.DataFrame(list(scores)).set_index("energy_ev").filter(["pulses", "r", "r_error", "bias"])
            )

        model = self._calibrated
        theirs = table(model.filter_score.lines).drop(columns="pulses").add_prefix("filter_")
        both = table(model.score.lines).join(theirs).reset_index()
        return both.set_index(both.energy_ev.map(line_name).rename("line"))

    def predict(
        self,
        samples: ArrayLike | str | PathLike[str],
        estimator: EstimatorName | None = None,
        *,
        sample_rate_hz: SupportsFloat | None = None,
    ) -> Prediction:
        """`energy_ev`, `sigma_ev` and `flag` of each record, or of a stream's photons with their `time_s`.

        `samples` is an array or a file. The `estimator` is "venom", "optimal-filter" or "multi-pulse". An
        array is taken to have the model's sample rate, unless the model is of a `readout` that has two.
        """
        try:
            meter = meter_for(self._calibrated, estimator, self._limits)
        except ValueError as error:
            raise FleetError(str(error).replace("`recalibrate --count-rate HZ`", "`count_rate_hz`")) from None
        if not isinstance(samples, str | PathLike):
            samples = read_for_meter(samples, sample_rate_hz, meter)
        return predict_with(meter, samples)

    def plot(self) -> "Figure":
        """The spectra of the lines, the detector's response, and both estimators' bias and R."""
        from .plots import plot_calibration

        return plot_calibration(self._calibrated)

    def save(self, file: str | PathLike[str]) -> None:
        """As safetensors, in the format of a catalog's models."""
        path = _path(file)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with staged_file(path) as staged:
                staged.write_bytes(encode(self._calibrated))
        except OSError as error:
            raise FleetError(f"{path} cannot be written: {error.strerror}.") from error

    @classmethod
    def load(cls, file: str | PathLike[str]) -> Self:
        """What `save` wrote, in this release or an earlier one. No code in the file is run."""
        path = _path(file)
        with naming(str(path)), path.open("rb") as opened:
            try:
                return cls(decode(opened.read(_LARGEST_FILE_BYTES), Calibrated))
            except FleetError as error:
                damaged = "it is not a file that `save` wrote, or it is damaged."
                raise InputError(damaged if error.__cause__ else str(error)) from None

    def __repr__(self) -> str:
        rows = [_HEADINGS, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*self._headline(), *table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        def each(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        first, *rest = self._headline()
        rows = "".join(f"<tr>{each('td', row)}</tr>" for row in self._rows())
        return (
            f"<p>{each('b', [first])} {html.escape(' '.join(rest))}</p>"
            f"<table><thead><tr>{each('th', _HEADINGS)}</tr></thead><tbody>{rows}</tbody></table>"
            f"<ul>{each('li', self.notes)}</ul>"
        )

    def _headline(self) -> list[str]:
        sentences = [
            f"VENOM's R is {self.r:.2f} ± {self.r_error:.2f}, and the optimal filter's {self.filter_r:.2f}."
        ]
        if self.stock_r is not None:
            sentences.append(f"A stock board's filter gives {self.stock_r:.2f}.")
        if self.scale_error is not None:
            sentences.append(f"The energy scale's standard error is {self.scale_error:.2%}.")
        if self.estimator != "venom":
            sentences.append(f'`predict` uses "{self.estimator}", which is better here than the network.')
        if count_rate := self._calibrated.count_rate:
            kept = (
                f"{point.kept:.0%} at {point.rate_hz:,.0f}"
                for point in count_rate.curve
                if point.source == "synthetic" and point.rate_hz
            )
            sentences.append(f"Of synthetic photons it keeps {', '.join(kept)} a second.")
        return sentences

    def _rows(self) -> list[tuple[str, ...]]:
        theirs = {line.energy_ev: line for line in self._calibrated.filter_score.lines}
        return [
            (
                line_name(line.energy_ev),
                f"{line.pulses:,}",
                f"{line.r:.2f} ± {line.r_error:.2f}",
                f"{other.r:.2f} ± {other.r_error:.2f}" if (other := theirs.get(line.energy_ev)) else "–",
                f"{line.bias:+.2%}",
            )
            for line in self._calibrated.score.lines
        ]


def _path(file: object) -> Path:
    if not isinstance(file, str | PathLike):
        raise FleetError(f"Give a file's name, not {type(file).__name__}.")
    return Path(file).expanduser()
