"""What `doctor` finds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

from ..errors import some


class Level(StrEnum):
    OK = "ok"
    NOTE = "note"
    """Worth knowing, but no fault."""
    REPAIRED = "repaired"
    PROBLEM = "problem"


@dataclass(frozen=True)
class Finding:
    check: str
    level: Level
    message: str
    subjects: tuple[str, ...] = ()  # all of what the message names only the first few of
    repairable: bool = False


@dataclass(frozen=True)
class Check:
    """Makes the findings of one subject. Those about a list of things are made only if it is not empty."""

    name: str
    repair: bool

    def ok(self, message: str) -> Finding:
        return Finding(self.name, Level.OK, message)

    def note(self, message: str) -> Finding:
        return Finding(self.name, Level.NOTE, message)

    def problem(self, message: str) -> Finding:
        return Finding(self.name, Level.PROBLEM, message)

    def listing(self, level: Level, what: str, subjects: Sequence[str], advice: str) -> Iterator[Finding]:
        if subjects:
            yield Finding(self.name, level, f"{_counted(what, subjects)} {advice}", tuple(subjects))

    def mendable(self, what: str, subjects: Sequence[str], mend: Callable[[], object]) -> Iterator[Finding]:
        if not subjects:
            return
        if self.repair:
            mend()
        level = Level.REPAIRED if self.repair else Level.PROBLEM
        yield Finding(self.name, level, _counted(what, subjects), tuple(subjects), repairable=True)


def _counted(what: str, subjects: Sequence[str]) -> str:
    return f"{what} ({len(subjects):,}): {some(subjects, 5)}."
