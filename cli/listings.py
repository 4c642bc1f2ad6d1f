"""`list`: what the home holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import click

from .options import COOLDOWN, array_option, json_option, latest_cooldown_option, pass_home, resonators_option
from .printing import print_json, print_table

if TYPE_CHECKING:
    from ..fleet.home import Home

_only_cooldown = click.option("--cooldown", type=COOLDOWN, metavar="N", help="Only this cooldown.")
_only_array = click.option("--array", metavar="NAME", help="Only this array.")


@click.group("list")
def listings() -> None:
    """List the arrays, cooldowns, runs, jobs or exports.

    \b
    Examples:
      venom-fleet list jobs
      venom-fleet list runs --cooldown 12 --resonator 10042 --json
    """


@listings.command()
@json_option
@pass_home
def arrays(home: Home, as_json: bool) -> None:
    """The arrays and their sizes.

    \b
    Example:
      venom-fleet list arrays
    """
    from ..fleet.queries.listings import list_arrays

    numbers = {"cooldowns": lambda row: " ".join(map(str, row.cooldowns))}
    _show(list_arrays(home), as_json, "name feedlines resonators cooldowns", numbers)


@listings.command()
@_only_array
@json_option
@pass_home
def cooldowns(home: Home, array: str | None, as_json: bool) -> None:
    """The cooldowns, with their data and deployed models.

    \b
    Example:
      venom-fleet list cooldowns
    """
    from ..fleet.queries.listings import list_cooldowns

    _show(list_cooldowns(home, array), as_json, "array cooldown resonators runs pulses deployed")


@listings.command()
@latest_cooldown_option
@array_option
@resonators_option
@json_option
@pass_home
def runs(home: Home, as_json: bool, **options: Any) -> None:
    """The stored runs of a cooldown.

    \b
    Example:
      venom-fleet list runs --cooldown 12 --resonator 10042
    """
    from ..fleet.queries.listings import list_runs

    shown = {
        "lines_ev": lambda row: " ".join(f"{line:.5g}" for line in row.lines_ev) or None,
        "use": lambda row: (
            "left out"
            if row.left_out
            else "earlier"
            if row.earlier
            else "superseded"
            if row.superseded
            else "current"
        ),
    }
    columns = "id resonator kind lines_ev records samples use taken_at ingested_at source"
    _show(list_runs(home, **options), as_json, columns, shown)


@listings.command()
@_only_cooldown
@_only_array
@json_option
@pass_home
def jobs(home: Home, cooldown: int | None, array: str | None, as_json: bool) -> None:
    """The recalibrations and rollbacks. JSON adds what each stage cost.

    \b
    Example:
      venom-fleet list jobs --cooldown 12
    """
    from ..fleet.queries.listings import list_jobs

    took = {
        "took": lambda row: (
            row.finished_at and timedelta(0, round((row.finished_at - row.started_at).total_seconds()))
        )
    }
    columns = "id array cooldown kind recipe state started_at took calibrated flagged errors changed"
    _show(list_jobs(home, cooldown, array), as_json, columns, took)


@listings.command()
@_only_cooldown
@_only_array
@json_option
@pass_home
def exports(home: Home, cooldown: int | None, array: str | None, as_json: bool) -> None:
    """The firmware images that have been written.

    \b
    Example:
      venom-fleet list exports
    """
    from ..fleet.queries.listings import list_exports

    columns = "id array cooldown created_at device boards channels folder"
    _show(list_exports(home, cooldown, array), as_json, columns)


def _show(
    rows: Sequence[Any],
    as_json: bool,
    columns: str,
    derived: Mapping[str, Callable[[Any], object]] | None = None,
) -> None:
    """A column is a field of the rows, unless `derived` says how to make it."""
    if as_json:
        return print_json(rows)
    if not rows:
        return click.echo("There are none yet.")
    cells = [(derived or {}).get(name) or attrgetter(name) for name in columns.split()]
    print_table(columns.split(), ([cell(row) for cell in cells] for row in rows))
