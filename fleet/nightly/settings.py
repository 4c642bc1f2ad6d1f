"""The `[nightly]` table of the settings."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..errors import FleetError


class NightlySettings(BaseModel):
    """Relative paths are taken from the home folder."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    inbox: Path = Path("inbox")
    # A file that was changed more recently than this may still be growing.
    settle_s: float = Field(default=5.0, ge=0, le=3600)
    # After this long without a change, a delivery that is still incomplete needs a person.
    stalled_hours: float = Field(default=48.0, ge=0)

    recipe: str | None = None
    budget_s: float | None = Field(default=None, ge=0)

    out: Path = Path("nightly")
    export: bool = True
    report: bool = True
    notify: str | None = None
    notify_timeout_s: float = Field(default=120.0, gt=0)

    cron: str = "0 2 * * *"
    time_zone: str | None = None

    # A drift is a change beyond one of these limits, and beyond `drift_sigmas` of its own error.
    max_gain_shift: float = Field(default=0.005, gt=0)
    max_r_loss: float = Field(default=0.1, gt=0, lt=1)
    max_operating_point_shift: float = Field(default=0.1, gt=0)
    drift_sigmas: float = Field(default=4.0, ge=0)

    def overridden(self, **given: Any) -> Self:
        """With those that are not None. Their paths are taken from the working directory."""
        given = {name: value for name, value in given.items() if value is not None}
        given |= {name: Path(given[name]).expanduser().resolve() for name in given.keys() & {"inbox", "out"}}
        try:
            return self.model_validate(self.model_dump() | given)
        except ValidationError as error:
            raise FleetError(f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}.") from None
