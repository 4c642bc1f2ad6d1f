"""Options and arguments that many commands share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ..fleet.home import Home

EXIT_INCOMPLETE = 3
"""The command finished, but some resonator ended in error or has a stale model, or none was calibrated."""

COOLDOWN = click.IntRange(0, 2**31 - 1)
COUNT = click.IntRange(1, 2**31 - 1)

_MUST_EXIST = "venom_fleet.cooldown"


def _must_exist(context: click.Context, option: click.Parameter, number: int | None) -> int | None:
    context.meta[_MUST_EXIST] = number
    return number


_cooldown = functools.partial(click.option, "--cooldown", type=COOLDOWN, metavar="N")
cooldown_option = _cooldown(required=True, callback=_must_exist, help="The cooldown's number.")
latest_cooldown_option = _cooldown(callback=_must_exist, help="The cooldown's number. [default: the latest]")
new_cooldown_option = _cooldown(required=True, help="The cooldown's number. It is created if it is new.")
array_option = click.option("--array", metavar="NAME", help="Needed only if the home holds several arrays.")
resonators_option = click.option(
    "--resonator", "resonators", multiple=True, metavar="ID", help="Only this resonator. May be repeated."
)
recipe_option = click.option(
    "--recipe", default="fast", metavar="NAME", help="fast, paper, paper-long or a TOML file. [default: fast]"
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def home_argument() -> Path | None:
    """What the user gave as `--home`."""
    return click.get_current_context().find_root().params.get("home")


@contextmanager
def opened_home() -> Iterator[Home]:
    """A cooldown that does not exist is refused here, before the command spends seconds on its imports."""
    from ..fleet.catalog.detectors import find_cooldown
    from ..fleet.home import Home

    context = click.get_current_context()
    with Home.open(home_argument()) as home:
        if (number := context.meta.get(_MUST_EXIST)) is not None:
            with home.session() as session:
                find_cooldown(session, number, context.params.get("array"))
        yield home


def pass_home(command: Callable[..., None]) -> Callable[..., None]:
    """Call the command with the opened `Home` as its first argument. Goes below the click decorators."""

    @functools.wraps(command)
    def with_home(**options: Any) -> None:
        with opened_home() as home:
            command(home, **options)

    return with_home
