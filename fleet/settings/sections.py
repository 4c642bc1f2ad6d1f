"""The `[gate]`, `[limits]` and `[nightly]` tables of the settings."""

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, create_model
from pydantic_core import PydanticCustomError

from ...model.measuring.verdicts import Limits
from ..errors import FleetError


def _not_a_percentage(least_refused: float) -> AfterValidator:
    def check(value: float) -> float:
        if value >= least_refused:
            figures = {"value": f"{value:g}", "meant": f"{value / 100:g}"}
            raise PydanticCustomError("fraction", "it is a fraction; for {value}%, write {meant}", figures)
        return value

    return AfterValidator(check)


Fraction = Annotated[float, _not_a_percentage(1)]


class Section(BaseModel):
    """A table of the settings file; `[gate] max_bias` is also `VENOM_FLEET_GATE__MAX_BIAS`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class GateSettings(Section):
    # Every model, against the optimal filter.
    min_filter_ratio: Annotated[float, _not_a_percentage(10)] = Field(default=0.8, ge=0)
    max_bias: Fraction = Field(default=0.03, ge=0)
    # A later one, also against the deployed model.
    r_tolerance: Fraction = Field(default=0.01, ge=0)
    max_r_loss: Fraction = Field(default=0.05, ge=0)
    bias_tolerance: Fraction = Field(default=0.002, ge=0)


_LIMIT_RULES: dict[str, Any] = {"gain_wander": Annotated[Fraction, Field(ge=0)]}
_LIMIT_FIELDS: dict[str, Any] = {
    field.name: (_LIMIT_RULES.get(field.name, Annotated[float, Field(gt=0)]), field.default)
    for field in fields(Limits)
}
_LimitSettings = create_model("LimitSettings", __base__=Section, **_LIMIT_FIELDS)


def checked_limits(table: object) -> Limits:
    """From the `[limits]` table, whose keys and defaults are the fields of `Limits`."""
    values = vars(table) if isinstance(table, Limits) else table
    return Limits(**_LimitSettings.model_validate(values).model_dump())


class NightlySettings(Section):
    """Relative paths are taken from the home folder."""

    inbox: Path = Path("inbox")
    # A file that was changed more recently than this may still be growing.
    settle_s: float = Field(default=5.0, ge=0, le=3600)
    # After this long without a change, a delivery that is still incomplete needs a person.
    stalled_hours: float = Field(default=48.0, ge=0)

    recipe: str | None = None
    budget_s: float | None = Field(default=None, ge=0)

    out: Path = Path("nightly")
    export: bool = True
    targets: tuple[str, ...] = Field(
        default=("image",), min_length=1
    )  # each to a folder of its name in `out`
    report: bool = True
    notify: str | None = None
    notify_timeout_s: float = Field(default=120.0, gt=0)

    cron: str = "0 2 * * *"
    time_zone: str | None = None

    # A drift is a change beyond one of these limits, and beyond `drift_sigmas` of its own error.
    # The two shifts hold up to R = 10, and shrink with the lines' width beyond that.
    max_gain_shift: Fraction = Field(default=0.005, gt=0)
    max_r_loss: Fraction = Field(default=0.1, gt=0)
    max_operating_point_shift: Fraction = Field(default=0.1, gt=0)
    drift_sigmas: float = Field(default=4.0, ge=0)

    def overridden(self, **given: Any) -> Self:
        """With those that are not None. Their paths are taken from the working directory."""
        given = {name: value for name, value in given.items() if value is not None}
        given |= {name: Path(given[name]).expanduser().resolve() for name in given.keys() & {"inbox", "out"}}
        try:
            return self.model_validate(self.model_dump() | given)
        except ValidationError as error:
            raise FleetError(f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}.") from None
