"""Noticing records that are listed under two resonators, or under two lines."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from ...model.pulses import line_name

_MOST_NAMED = 4


@dataclass(frozen=True, slots=True)
class Listed:
    resonator: str
    file: str
    lines_ev: tuple[float, ...]
    id: int | None = None  # of its row, if an earlier ingest stored it


class Repeats:
    """The pulse runs of a cooldown, by the checksum of their samples. Noise runs may well be shared."""

    def __init__(self) -> None:
        self._runs: dict[str, list[Listed]] = defaultdict(list)

    def has(self, traces_checksum: str) -> bool:
        return traces_checksum in self._runs

    def add(self, traces_checksum: str, run: Listed) -> None:
        self._runs[traces_checksum].append(run)

    def notes(self, superseded: Collection[int]) -> Iterator[str]:
        """About the runs that this ingest adds. `superseded` are the rows that it retires."""
        for runs in self._runs.values():
            new = [run for run in runs if run.id is None]
            used = [run for run in runs if run.id not in superseded]
            if new and len({run.resonator for run in used}) > 1:
                yield (
                    f"The same records are listed under several resonators: {_named(used)}. A pulse is seen "
                    "by one resonator, so check the files and channels; ingest --replace takes a slip back."
                )
            earlier = {run.resonator: run for run in runs if run.id in superseded and run.lines_ev}
            for run in new:
                if (old := earlier.get(run.resonator)) and _lines(old) != _lines(run):
                    yield (
                        f"{run.file} ({run.resonator}): the same records were ingested from {old.file} as "
                        f"{_lines(old)}. They are now taken as {_lines(run)}, and that run is superseded."
                    )


def _lines(run: Listed) -> str:
    return " and ".join(map(line_name, run.lines_ev[:12])) or "of unknown energy"


def _named(runs: Sequence[Listed]) -> str:
    differ = len({run.lines_ev for run in runs}) > 1
    names = [
        f"{run.resonator} ({run.file}{f', as {_lines(run)}' if differ else ''})" for run in runs[:_MOST_NAMED]
    ]
    return ", ".join(names) + (f" and {len(runs) - _MOST_NAMED:,} more" if len(runs) > _MOST_NAMED else "")
