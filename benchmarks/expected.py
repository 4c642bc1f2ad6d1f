"""For a benchmark whose inputs are healthy, so that a refusal or a missing part is a fault."""

from typing import TypeVar

from venom_fleet.model.outcome import Flagged

Result = TypeVar("Result")


def sure(result: Result | Flagged | None) -> Result:
    if result is None or isinstance(result, Flagged):
        raise RuntimeError(f"The benchmark needs a result here, and got {result}.")
    return result
