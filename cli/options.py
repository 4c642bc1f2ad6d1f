"""Options and arguments that many commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

EXIT_INCOMPLETE = 3
"""The command finished, but some resonator ended in error or none was calibrated."""

COOLDOWN = click.IntRange(0, 2**31 - 1)

cooldown_option = click.option(
    "--cooldown", type=COOLDOWN, required=True, metavar="N", help="The cooldown's number."
)
latest_cooldown_option = click.option(
    "--cooldown", type=COOLDOWN, metavar="N", help="The cooldown's number. [default: the latest]"
)
array_option = click.option("--array", metavar="NAME", help="Needed only if the home holds several arrays.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def home_argument() -> Path | None:
    """What the user gave as `--home`."""
    return click.get_current_context().find_root().params.get("home")


def pass_home(command: Callable[..., None]) -> Callable[..., None]:
    """Call the command with the opened `Home` as its first argument. Goes below the click decorators."""

    @functools.wraps(command)
    def with_home(**options: Any) -> None:
        from ..fleet.home import Home

        home = Home.open(home_argument())
        try:
            command(home, **options)
        finally:
            home.close()

    return with_home
