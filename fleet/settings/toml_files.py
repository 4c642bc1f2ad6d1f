"""Reading the TOML files that people write."""

import tomllib
from pathlib import Path
from typing import Any

from ..errors import FleetError


def toml_text(file: Path) -> str:
    """A TOML file as any editor may have saved it."""
    content = file.read_bytes()
    return content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")


def read_toml(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(toml_text(file))
    except OSError as error:
        raise FleetError(f"{file} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise FleetError(f"{file} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise FleetError(f"{file} is not valid TOML: {error}.") from None
