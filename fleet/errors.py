"""The failures that a user is expected to meet, each with one clear message."""

import re
from collections.abc import Sequence

DEFAULT_ARRAY = "array"


class FleetError(Exception):
    """An operation was refused or failed. The message says what is wrong, where, and what to do."""


class UnavailableError(FleetError):
    """The catalog, the registry or the cluster cannot be used just now; the same call may succeed later."""


_URL_PASSWORD = re.compile(r"(://[^\s:/]*:)\S*@")
_QUERY_PASSWORD = re.compile(r"\b(\w*password|token)=[^\s&]+", re.IGNORECASE)


def some(names: Sequence[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def cooldown_name(number: int, array: str | None) -> str:
    """An array that nobody has named goes unmentioned."""
    return f"cooldown {number}" + ("" if array in (None, DEFAULT_ARRAY) else f" of array {array}")


def hide_passwords(text: str) -> str:
    """`text` with the password of every URL in it replaced by asterisks."""
    return _QUERY_PASSWORD.sub(r"\1=***", _URL_PASSWORD.sub(r"\1***@", text))
