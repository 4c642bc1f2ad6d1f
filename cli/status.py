"""`status` and `history`."""

from __future__ import annotations

from collections import defaultdict
from statistics import median
from typing import TYPE_CHECKING, Any

import click

from ..fleet.errors import cooldown_name
from .options import COOLDOWN, array_option, json_option, latest_cooldown_option, pass_home, resonators_option
from .printing import print_json, print_table
from .summaries import print_tally

if TYPE_CHECKING:
    from ..fleet.home import Home
    from ..fleet.queries.history import Event
    from ..fleet.queries.status import ResonatorStatus

_MOST_ROWS = 40


@click.command()
@latest_cooldown_option
@array_option
@click.option(
    "--state",
    "states",
    multiple=True,
    type=click.Choice(["calibrated", "flagged", "error", "pending"]),
    help="Only those in this state.",
)
@click.option("--reason", "reasons", multiple=True, metavar="CODE", help="Only those with this reason.")
@click.option("--feedline", "feedlines", multiple=True, metavar="NAME", help="Only those on this feedline.")
@resonators_option
@click.option(
    "--all", "every_row", is_flag=True, help=f"List the resonators even if there are over {_MOST_ROWS}."
)
@json_option
@pass_home
def status(
    home: Home, cooldown: int | None, array: str | None, every_row: bool, as_json: bool, **filters: Any
) -> None:
    """Show where each resonator stands, even while a job runs.

    Each filter may be repeated.

    \b
    Examples:
      venom-fleet status
      venom-fleet status --cooldown 12 --state flagged --feedline 3
      venom-fleet status --json
    """
    from ..fleet.queries.status import status

    result = status(home, cooldown, array, **filters)
    if as_json:
        return print_json(result)
    if result.cooldown is None:
        return click.echo(
            f"{home.path} holds no data yet. Start with `venom-fleet ingest` or `venom-fleet demo`."
        )
    rows, filtered = result.resonators, any(filters.values())
    listed = every_row or filtered or len(rows) <= _MOST_ROWS
    if rows and listed:
        stock = any(row.stock_r for row in rows)
        headers = (
            "resonator",
            "state",
            "pulses in use",
            "MHz",
            "R",
            "±",
            "filter R",
            *["stock R"] * stock,
            "bias %",
            "scale ± %",
            "version",
            "notes",
        )
        print_table(headers, (_status_row(row, stock) for row in rows))
        click.echo()
    click.echo(f"In {cooldown_name(result.cooldown, result.array)}{', as filtered' * filtered}: ", nl=False)
    print_tally(result.summary)
    _print_rate_curves(rows)
    if result.running:
        click.echo(f"\nRunning: {result.running}, with {result.running.done:,} done.")
    if not listed:
        click.echo("\n--all lists every resonator; --state, --reason and --feedline list some.")


def _print_rate_curves(rows: list[ResonatorStatus]) -> None:
    """Medians over the resonators. Each one's measured point has a rate of its own, so those share a row."""
    groups, trained = defaultdict(list), [row for row in rows if row.rate_curve and not row.masked]
    for point in (point for row in trained for point in row.rate_curve or ()):
        groups[point["source"] == "measured", point["rate_hz"] * (point["source"] == "synthetic")].append(
            point
        )
    if not groups:
        return

    def middle(points: list[dict[str, Any]], key: str, factor: float = 1) -> float | None:
        known = [factor * point[key] for point in points if point[key] is not None]
        return median(known) if known else None

    rates = " or ".join(f"{rate:,g}" for rate in sorted({row.count_rate_hz or 0 for row in trained}))
    click.echo(f"\n{len(trained):,} trained for {rates} photons a second. Medians:")
    print_table(
        ("source", "photons/s", "resonators", "kept %", "R", "±", "bias %", "±"),
        [
            (
                *(points[0]["source"], round(middle(points, "rate_hz") or 0), len(points)),
                *(middle(points, "kept", 100), middle(points, "r"), middle(points, "r_error")),
                *(middle(points, "bias", 100), middle(points, "bias_error", 100)),
            )
            for _, points in sorted(groups.items())
        ],
    )
    if any(measured for measured, _ in groups):
        click.echo("Measured: only the held-out laser photons that overlap another. Synthetic: all photons.")
    else:
        click.echo(
            "Too few held-out laser photons overlap for a measured check; brighter runs would give one."
        )


def _status_row(row: ResonatorStatus, stock: bool) -> tuple[object, ...]:
    marks = {
        "STALE": row.stale,
        "pinned": row.pinned,
        "adapter": row.backbone_id,
        f"uses {row.estimator}": row.estimator not in (None, "venom"),
        "noted": row.notes,
        "new data": row.new_data and row.state != "pending",
    }
    notes = ", ".join(filter(None, [row.reason, row.run, *(mark for mark, shown in marks.items() if shown)]))
    megahertz = row.frequency_hz and row.frequency_hz / 1e6
    figures = row.r, row.r_error, row.filter_r, *[row.stock_r] * stock, row.bias and 100 * row.bias
    figures += (row.scale_error and 100 * row.scale_error,)
    return row.id, row.state, row.pulses_in_use, megahertz, *figures, row.model_version, notes


@click.command()
@click.argument("resonator", metavar="ID")
@click.option("--cooldown", type=COOLDOWN, metavar="N", help="Only this cooldown. [default: all]")
@array_option
@json_option
@pass_home
def history(home: Home, resonator: str, cooldown: int | None, array: str | None, as_json: bool) -> None:
    """Show one resonator's models, gate decisions, flags, and what people overruled.

    \b
    Example:
      venom-fleet history 10042
    """
    from ..fleet.queries.history import history

    result = history(home, resonator, cooldown, array)
    if as_json:
        return print_json(result)
    notes = ["masked"] * result.masked + [f"pinned in cooldown {number}" for number in result.pinned_in]
    click.echo("; ".join([f"Resonator {result.id}, in MLflow {result.model_name}", *notes]) + ".")
    if not result.events:
        return click.echo("No job has tried it yet.")
    headers = "when", "cooldown", "job", "event", "version", "", "start", "R", "filter R", "detail"
    print_table(headers, map(_event_row, result.events))
    if any(event.model and event.model.deployed for event in result.events):
        click.echo("* deployed now")
    for number, why in result.stale_in.items():
        click.echo(f"\n{click.style('Its model is stale', fg='red')} in cooldown {number}. {why}")


def _event_row(event: Event) -> tuple[object, ...]:
    what = event.what, event.reason, event.run
    notes = event.model.notes if event.model and event.what == "trained" else []
    detail = " ".join(" ".join([event.detail, *notes]).split())
    row = event.at, event.cooldown, event.job_id, ", ".join(filter(None, what))
    if (model := event.model) is None:
        return *row, None, "", None, None, None, detail
    mark = "*" if model.deployed else "pruned" * model.pruned
    return *row, model.version, mark, model.start, model.r, model.filter_r, detail
