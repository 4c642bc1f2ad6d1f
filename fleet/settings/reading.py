"""Settings, from `settings.toml` in the home folder and from `VENOM_FLEET_*` variables, which win."""

import difflib
import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict, SettingsError

from ...firmware_export.settings import FirmwareSettings
from ...model.measuring.verdicts import Limits
from ..errors import FleetError
from .sections import GateSettings, NightlySettings, checked_limits
from .toml_files import MOST_PROBLEMS, read_toml

SETTINGS_FILE = "settings.toml"
SETTINGS_VARIABLE = "VENOM_FLEET_SETTINGS"


class Settings(BaseSettings):
    """Everything that is unset is embedded in the home folder."""

    model_config = SettingsConfigDict(
        env_prefix="VENOM_FLEET_",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
    )

    catalog_url: SecretStr | None = None
    mlflow_uri: SecretStr | None = None
    ray_address: str | None = None
    pulse_dir: Path | None = None
    workers: int | None = Field(default=None, ge=1)
    small_job_s: float = Field(default=10.0, ge=0)
    gpus_per_task: float = Field(default=0.0, ge=0)
    retries: int = Field(default=2, ge=0)
    patience_s: float = Field(default=60.0, ge=0)
    gate: GateSettings = GateSettings()
    limits: Annotated[Limits, BeforeValidator(checked_limits)] = Limits()
    firmware: FirmwareSettings = FirmwareSettings()
    nightly: NightlySettings = NightlySettings()

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings

    @classmethod
    def read(cls, home: Path) -> Self:
        """The settings of a home. Its own file is optional, and one that is named is not."""
        file = settings_file(home)
        values = read_toml(file) if os.environ.get(SETTINGS_VARIABLE) or file.exists() else {}
        # The settings library would take such a key as an option of its own.
        if reserved := [key for key in values if key.startswith("_")]:
            raise FleetError(f"Bad settings in {file}: {reserved[0]:.100} is not a setting.")
        try:
            return cls(**values)
        except (SettingsError, RecursionError) as error:
            raise FleetError(f"A VENOM_FLEET_* variable cannot be understood: {error}.") from None
        except ValidationError as error:
            problems = "\n".join(f"  {problem}" for problem in _problems(error))
            raise FleetError(f"Bad settings in {file} or in VENOM_FLEET_* variables:\n{problems}") from None


def settings_file(home: Path) -> Path:
    """`VENOM_FLEET_SETTINGS` names a file to read in place of the home's own."""
    named = os.environ.get(SETTINGS_VARIABLE)
    return Path(named).expanduser() if named else home / SETTINGS_FILE


def _problems(error: ValidationError) -> list[str]:
    """One line per bad setting, without its value, which may hold a password."""
    known = list(Settings.model_fields)
    for name, field in Settings.model_fields.items():
        if isinstance(field.default, BaseModel | Limits):
            known += [f"{name}.{key}" for key in vars(field.default)]
    problems = []
    for problem in error.errors()[:MOST_PROBLEMS]:
        name = ".".join(map(str, problem["loc"]))[:100]
        if problem["type"] == "extra_forbidden":
            close = difflib.get_close_matches(name, known, n=1)
            problems.append(f"{name} is not a setting" + (f"; did you mean {close[0]}?" if close else "."))
        else:
            problems.append(f"{name}: {problem['msg']}.")
    return problems
