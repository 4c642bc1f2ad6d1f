"""Outcomes in words."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING

import click

from ..fleet.errors import cooldown_name, some
from ..fleet.outcomes import ACCEPT_ADVICE, STALE_ADVICE, Withheld
from ..model.outcome import Reason

if TYPE_CHECKING:
    from ..fleet.catalog.summary import Tally
    from ..fleet.recalibration.job import Recalibration

_MOST_NOTES = 6


def print_tally(tally: Tally) -> None:
    click.echo(f"{_counts(tally)}.")
    if tally.median_r is not None:
        click.echo(
            f"Median R (slope-corrected, held out): {tally.median_r:,.2f}. "
            f"Gain over the optimal filter: {tally.gain_in_words or 'unknown'}."
        )
    if tally.median_stock_r and tally.stock_ratio:
        click.echo(
            f"Median R of the stock board's filter: {tally.median_stock_r:,.2f}. "
            f"The network's is {tally.stock_ratio:.2f} times that."
        )
    if tally.median_scale_error is not None:
        click.echo(f"Median error of the energy scale: {tally.median_scale_error:.2%}.")
    print_stale(tally.stale)
    for group in tally.attention:
        words = ", ".join(filter(None, [group.state, group.reason, group.run]))
        title = click.style(words, fg="red" if group.state == "error" else "yellow")
        _print_group(
            title, group.resonators, group.first_detail, group.slip, group.advice, _overruling(group.reason)
        )
    for noted in tally.notes[:_MOST_NOTES]:
        _print_group("noted", noted.resonators, noted.first_note, noted.slip)
    if more := tally.notes[_MOST_NOTES:]:
        click.echo(f"\n`venom-fleet status --json` has {len(more):,} rarer kinds of note.")


def _overruling(reason: str) -> str | None:
    if reason == Withheld.FAILED_GATE:
        return ACCEPT_ADVICE
    on_runs = reason in set(Reason) and Reason(reason).can_be_accepted
    return f"`venom-fleet leave-out` drops a run. {ACCEPT_ADVICE}" if on_runs else None


def print_stale(stale: dict[str, str]) -> None:
    if stale:
        _print_group(
            click.style("stale model", fg="red"), list(stale), next(iter(stale.values())), STALE_ADVICE
        )


def _print_group(title: str, resonators: list[str], first_detail: str, *remarks: str | None) -> None:
    click.echo(f"\n{title} ({len(resonators):,}): {some(resonators)}")
    for line in filter(None, [first_detail and f"{some(resonators[:1])}: {first_detail}", *remarks]):
        click.echo(f"  {line}")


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
        "Drifted, so left alone until every line is recorded again": result.lacking_runs,
        "Runs superseded, as there are later lasers or they were taken again": result.superseded_runs,
        "Sets of earlier lasers calibrated, for the data of their time": result.earlier_calibrated,
        "Sets of earlier lasers that gave no model (see `history`)": result.earlier_failed,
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
