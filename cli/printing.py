"""Results on standard output and progress on standard error, for a person or for a script."""

import dataclasses
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

import click

_PLAIN_PROGRESS_INTERVAL_S = 10.0


def print_json(value: Any) -> None:
    """Print dataclasses, times and paths as strict JSON, in which a number that is not finite is null."""
    click.echo(json.dumps(_plain(value), indent=2))


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    return _plain(value.tolist()) if hasattr(value, "tolist") else str(value)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], figure: Callable[[float], str] = "{:.2f}".format
) -> None:
    """Aligned columns, never cut or wrapped. Numbers stand to the right, and None shows as a dash."""
    values = [list(row) for row in rows]
    cells = [list(headers), *([_cell(value, figure) for value in row] for row in values)]
    columns = range(len(headers))
    widths = [max(len(row[column]) for row in cells) for column in columns]
    numeric = [any(isinstance(row[column], int | float) for row in values) for column in columns]
    lines = [
        "  ".join(
            (cell.rjust if right else cell.ljust)(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in cells
    ]
    click.echo("\n".join([click.style(lines[0], bold=True), *lines[1:]]))


def _cell(value: object, figure: Callable[[float], str]) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return figure(value) if math.isfinite(value) else "-"
    if isinstance(value, datetime):
        return value.astimezone().strftime("%Y-%m-%d %H:%M")
    text = str(value)
    return text if text.isprintable() else repr(text)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Yields `progress(done, total)`: a bar with the time left on a terminal, plain lines elsewhere."""
    if not sys.stderr.isatty():
        yield _plain_progress(title)
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn(title, markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=2) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _plain_progress(title: str) -> Callable[[int, int], None]:
    started = printed = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal started, printed
        now = time.monotonic()
        if done == 0:
            started = now
        elif done == total:
            click.echo(f"{title}: {done}/{total}", err=True)
        elif now - printed >= _PLAIN_PROGRESS_INTERVAL_S:
            left = timedelta(seconds=round((now - started) / done * (total - done)))
            click.echo(f"{title}: {done}/{total}, about {left} left", err=True)
            printed = now

    return progress
