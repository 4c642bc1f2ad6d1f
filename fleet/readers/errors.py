"""What can be wrong with a user's files."""

from collections.abc import Sequence

from ..errors import FleetError

_MOST_SHOWN = 1000


class InputError(FleetError):
    """A file cannot be used as it is."""


class IncompleteFileError(InputError):
    """A file is absent, empty or cut short, as one is while it is being copied. It may be whole later."""


def together(problems: Sequence[InputError], consequence: str) -> InputError:
    """Many problems as one error, which is an `IncompleteFileError` only if waiting could cure them all."""
    waiting = all(isinstance(problem, IncompleteFileError) for problem in problems)
    kind = IncompleteFileError if waiting else InputError
    if len(problems) == 1:
        return kind(f"{problems[0]} {consequence}")
    lines = [f"  {problem}" for problem in problems[:_MOST_SHOWN]]
    if len(problems) > _MOST_SHOWN:
        lines.append(f"  ... and {len(problems) - _MOST_SHOWN:,} more.")
    return kind("\n".join([f"There are {len(problems):,} problems. {consequence}", *lines]))


def quoted(value: object) -> str:
    """A user's text, made short and harmless enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
