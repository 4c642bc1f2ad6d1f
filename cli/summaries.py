"""Outcomes in words."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING

import click

from ..fleet.errors import cooldown_name, some

if TYPE_CHECKING:
    from ..fleet.catalog.summary import Tally
    from ..fleet.recalibration.job import Recalibration


def print_tally(tally: Tally) -> None:
    click.echo(f"{_counts(tally)}.")
    if tally.median_r is not None:
        baseline = "unknown" if tally.median_filter_r is None else f"{tally.median_filter_r:,.2f}"
        click.echo(
            f"Median R (slope-corrected, held out): {tally.median_r:,.2f}; optimal filter: {baseline}."
        )
    for group in tally.attention:
        title = click.style(
            f"{group.state}, {group.reason}", fg="red" if group.state == "error" else "yellow"
        )
        click.echo(f"\n{title} ({len(group.resonators):,}): {some(group.resonators)}")
        if group.first_detail:
            click.echo(f"  {some(group.resonators[:1])}: {group.first_detail}")
        if group.advice:
            click.echo(f"  {group.advice}")


def print_recalibration(result: Recalibration) -> None:
    place = cooldown_name(result.cooldown, result.array)
    if job := result.job:
        took = timedelta(seconds=round(sum(stage.wall_s for stage in result.costs.stages.values())))
        click.echo(f"Job {result.job_id} on {place} took {took}: {_counts(job)}; {job.changed:,} deployed.")
    else:
        click.echo(f"Nothing to train in {place}.")
    kept = job.kept if job else 0
    notes = {
        "Up to date": result.up_to_date,
        "Masked or pinned, so left alone": result.held,
        "Left for the next job by the time budget": result.deferred,
        "Kept their deployed model, as the new one was worse (see `history`; --replace overrules)": kept,
        "Would gain from full weights, for which the board has no space": result.waiting_for_space,
    }
    for note, count in notes.items():
        if count:
            click.echo(f"{note}: {count:,}.")
    click.echo("\nNow: ", nl=False)
    print_tally(result.summary)


def _counts(tally: Tally) -> str:
    counts = f"{tally.calibrated:,} calibrated, {tally.flagged:,} flagged, {tally.errors:,} in error"
    return counts + (f", {tally.pending:,} pending" if tally.pending else "")
