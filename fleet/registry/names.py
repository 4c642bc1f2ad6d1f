"""What things are called in the registry. Nothing here imports MLflow."""

import hashlib
import re

CHAMPION = "champion"

_UNSAFE_IN_ARRAY = re.compile(r"[^A-Za-z0-9_-]")
_UNSAFE_IN_RESONATOR = re.compile(r"[^A-Za-z0-9_.-]")


def cooldown_alias(number: int) -> str:
    return f"cooldown-{number}"


def model_name(array: str, resonator: str) -> str:
    """The registered model of a resonator, such as `mec.10042`."""
    return f"{_safe(array, _UNSAFE_IN_ARRAY)}.{_safe(resonator, _UNSAFE_IN_RESONATOR)}"


def backbone_name(array: str) -> str:
    """The registered model whose versions are an array's priors and shared backbones."""
    return f"{_safe(array, _UNSAFE_IN_ARRAY)}-backbone"


def calibrations_experiment(array: str) -> str:
    return f"{array} calibrations"


def safe_array_name(array: str) -> str:
    """Fit for a file's name too."""
    return _safe(array, _UNSAFE_IN_ARRAY)


def model_uri(name: str, version: int) -> str:
    return f"models:/{name}/{version}"


def _safe(name: str, unsafe: re.Pattern[str]) -> str:
    """A name fit for a model URI. A digest keeps apart names that differ only in what is replaced."""
    if not unsafe.search(name):
        return name
    return f"{unsafe.sub('_', name)}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
