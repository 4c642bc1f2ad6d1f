"""`nightly` and `schedule`."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..fleet.errors import FleetError, some
from .options import EXIT_INCOMPLETE, array_option, home_argument, json_option, latest_cooldown_option
from .printing import print_table, progress_bar
from .summaries import print_tally

if TYPE_CHECKING:
    from ..fleet.nightly.summary import NightSummary

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}
_MOST_ROWS = 20


class Duration(click.ParamType):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(s|m|min|h|)", str(value).strip().lower())
        if not match or not math.isfinite(float(match[1])):
            self.fail(f"{value!r} is not a time such as 600, 45m or 6h.", param, ctx)
        return float(match[1]) * _SECONDS[match[2]]


def night_options(command: Callable[..., None]) -> Callable[..., None]:
    folder = click.Path(file_okay=False, resolve_path=True, path_type=Path)
    options = [
        latest_cooldown_option,
        array_option,
        click.option(
            "--inbox", type=folder, metavar="DIR", help="Where manifests arrive. [default: HOME/inbox]"
        ),
        click.option(
            "--out", type=folder, metavar="DIR", help="For summary, image and report. [default: HOME/nightly]"
        ),
        click.option(
            "--budget", "budget_s", type=Duration(), help="Begin no resonator after this, as in 45m or 6h."
        ),
        click.option(
            "--recipe", metavar="NAME", help="A name or a TOML file. [default: as the deployed models]"
        ),
        click.option(
            "--shared-backbone/--no-shared-backbone", default=None, help="[default: as the deployed models]"
        ),
        click.option(
            "--export/--no-export", default=None, help="Write the image if it has changed. [default: yes]"
        ),
        click.option(
            "--target",
            "targets",
            multiple=True,
            metavar="NAME",
            help="What to export, as for `export`. May be repeated. [default: image]",
        ),
        click.option("--report/--no-report", default=None, help="Write the HTML report. [default: yes]"),
        click.option(
            "--notify", metavar="COMMAND", help="A shell command, given the JSON summary as its input."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command()
@night_options
@json_option
def nightly(as_json: bool, **options: Any) -> None:
    """Ingest the inbox, measure drift, retrain what needs it, and export.

    Defaults come from the [nightly] settings. Exits with 1 if a step failed, and with 3 if a manifest was
    refused, a model is stale, a resonator is in error or none is calibrated.

    \b
    Examples:
      venom-fleet nightly --inbox /data/inbox --budget 6h
      venom-fleet nightly --notify 'mail -s "$NIGHTLY_HEADLINE" me@example.org'
    """
    from ..fleet.home import Home, home_path
    from ..fleet.nightly.night import nightly, unopened

    try:
        home = Home.open(home_argument())
    except FleetError as error:
        summary = unopened(home_path(home_argument()), error, options["out"], options["notify"])
    else:
        try:
            with home, progress_bar("Retraining") as progress:
                summary = nightly(home, progress=progress, **options)
        except KeyboardInterrupt:
            raise click.ClickException("Interrupted. What had finished is kept for the next run.") from None
    if as_json:
        click.echo(summary.json(), nl=False)
    else:
        _print_night(summary)
    if summary.failures:
        raise FleetError("\n".join(summary.failures))
    if summary.status != "ok":
        raise click.exceptions.Exit(EXIT_INCOMPLETE)


def _print_night(summary: NightSummary) -> None:
    click.echo(summary.headline)
    for arrival in summary.manifests:
        outcome = f"{arrival.runs_added:,} new runs" if arrival.state == "ingested" else arrival.state
        click.echo(f"  {some([arrival.manifest])}: {outcome}. {arrival.detail}".rstrip())
    if rows := [(item.id, item.cause, item.result, item.detail) for item in summary.retrained]:
        click.echo()
        print_table(("resonator", "cause", "result", "detail"), rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            click.echo(f"... and {len(rows) - _MOST_ROWS:,} more in the summary.")
    if named := summary.unmeasurable:
        name, detail = next(iter(named.items()))
        click.echo(f"\nNot measured ({len(named):,}): {some(list(named))}\n  {some([name])}: {detail}")
    if summary.resonators:
        click.echo("\nNow: ", nl=False)
        print_tally(summary.resonators)
    click.echo()
    state = "new" if summary.exported else "unchanged"
    exports = [(f"{target.capitalize()} ({state})", path) for target, path in summary.exports.items()]
    for title, path in (*exports, ("Report", summary.report), ("Summary", summary.file)):
        if path:
            click.echo(f"{title}: {path}")


@click.command()
@click.option("--cron", metavar="EXPRESSION", help="When to run. [default: 0 2 * * *]")
@click.option(
    "--time-zone", "--timezone", metavar="ZONE", help="As in Europe/Amsterdam. [default: this machine's]"
)
@click.option(
    "--print", "form", type=click.Choice(["crontab", "systemd", "times"]), help="Print this and exit."
)
@click.option("--check", is_flag=True, help="Exit with 0 if a scheduler is running for this home, else 1.")
@night_options
def schedule(cron: str | None, time_zone: str | None, form: str | None, check: bool, **options: Any) -> None:
    """Run `nightly` on a cron expression, or print a crontab line or systemd timer.

    Runs never overlap, and one run makes up for any that were missed while the scheduler was down.

    \b
    Examples:
      venom-fleet schedule --cron '30 2 * * *' --time-zone America/Los_Angeles --budget 6h
      venom-fleet schedule --inbox /data/inbox --print systemd
    """
    from ..fleet.catalog.base import now
    from ..fleet.home import home_path
    from ..fleet.nightly.scheduler import is_running, keep_schedule, run_command
    from ..fleet.nightly.timetable import Timetable
    from ..fleet.registry.names import safe_array_name
    from ..fleet.settings import SETTINGS_VARIABLE, Settings

    home, array = home_path(home_argument()), options["array"]
    state = home / "locks" / ("schedule" + (f"-{safe_array_name(array)}" if array else "") + ".txt")
    if check:
        if not is_running(state):
            raise FleetError(f"No scheduler is running for {home}.")
        return
    settings = Settings.read(home).nightly
    timetable = Timetable.parse(settings.cron if cron is None else cron, time_zone or settings.time_zone)
    command = [
        sys.executable,
        "-P",
        "-m",
        "venom_fleet.cli",
        "--home",
        str(home),
        "nightly",
        *_arguments(options),
    ]
    if form == "times":
        moment = now()
        for _ in range(5):
            moment = timetable.after(moment)
            click.echo(f"{moment.astimezone(timetable.zone):%a %Y-%m-%d %H:%M:%S %Z}")
    elif form:
        named = os.environ.get(SETTINGS_VARIABLE)
        variables = {SETTINGS_VARIABLE: str(Path(named).expanduser().resolve())} if named else {}
        click.echo((timetable.crontab if form == "crontab" else timetable.systemd)(command, variables))
        others = {name for name in os.environ if name.startswith(("VENOM_FLEET_", "RAY_AUTH_"))}
        if others := sorted(others - {SETTINGS_VARIABLE, "VENOM_FLEET_HOME"}):
            click.echo(f"Not passed on, as they may hold passwords: {', '.join(others)}.", err=True)
    else:
        try:
            keep_schedule(timetable, lambda: run_command(command), state)
        except KeyboardInterrupt:
            click.echo("The scheduler has stopped.", err=True)


def _arguments(options: dict[str, Any]) -> list[str]:
    """The options of `nightly` that were given, in a form that holds in any working directory."""
    if options["recipe"] is not None:
        from ..fleet.settings.recipes import NAMED_RECIPES, read_recipe

        read_recipe(options["recipe"])  # A mistake is told now, not in the night.
        if options["recipe"] not in NAMED_RECIPES:
            options = options | {"recipe": Path(options["recipe"]).resolve()}
    words = []
    for option in nightly.params:
        value = options.get(str(option.name))
        if isinstance(value, bool):
            words.append(option.opts[0] if value else option.secondary_opts[0])
        elif isinstance(value, tuple):
            words += [f"{option.opts[0]}={each}" for each in value]
        elif value is not None:
            words.append(
                f"{option.opts[0]}={value:.0f}" if isinstance(value, float) else f"{option.opts[0]}={value}"
            )
    return words
