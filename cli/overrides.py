"""`accept`, `leave-out`, `bring-back`, `rollback`, `pin`, `unpin`, `mask` and `unmask`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ..fleet.errors import some
from .options import COUNT, array_option, json_option, latest_cooldown_option, pass_home, resonators_option
from .printing import print_json, print_table

if TYPE_CHECKING:
    from ..fleet.home import Home

_resonators = click.argument("resonators", metavar="ID...", nargs=-1, required=True)
_reason = functools.partial(click.option, "--reason", metavar="TEXT", help="Why. `history` shows it.")


@click.command()
@_resonators
@_reason(required=True)
@latest_cooldown_option
@array_option
@json_option
@pass_home
def accept(home: Home, as_json: bool, **options: Any) -> None:
    """Deploy flagged resonators' models all the same.

    It overrules the gate, and any verdict on single runs, so a run that was left out unasked counts again.

    \b
    Example:
      venom-fleet accept 10042 --cooldown 12 --reason "the wavemeter confirms 980 nm"
    """
    from ..fleet.deployment.decisions import accept

    result = accept(home, **options)
    if as_json:
        return print_json(result)
    print_table(("resonator", "R", "overruled"), [(row.id, row.r, row.flag) for row in result.resonators])
    click.echo(
        f"Deployed in cooldown {result.cooldown}. `venom-fleet rollback --job {result.job_id}` undoes it."
    )


def _run_options(command: Callable[..., None]) -> Callable[..., None]:
    shared = resonators_option, _reason(default=""), latest_cooldown_option, array_option, json_option
    for option in (pass_home, *reversed(shared), click.argument("run")):
        command = option(command)
    return command


@click.command("leave-out")
@_run_options
def leave_out(home: Home, **options: Any) -> None:
    """Stop calibrating on one run.

    RUN is its number in `list runs`, its file, or its line. Without --resonator, every resonator that has
    such a run loses it. The next `recalibrate` or `nightly` trains without it.

    \b
    Examples:
      venom-fleet leave-out 980nm --resonator 10042 --cooldown 12 --reason "the shutter stuck"
      venom-fleet leave-out runs/1310.h5 --cooldown 12
    """
    _choose_runs(home, on=True, **options)


@click.command("bring-back")
@_run_options
def bring_back(home: Home, **options: Any) -> None:
    """Calibrate again on a run that was left out by hand.

    \b
    Example:
      venom-fleet bring-back 980nm --resonator 10042 --cooldown 12
    """
    _choose_runs(home, on=False, **options)


def _choose_runs(home: Home, on: bool, resonators: tuple[str, ...], as_json: bool, **options: Any) -> None:
    from ..fleet.deployment.decisions import leave_out

    runs = leave_out(home, resonators=resonators or None, on=on, **options)
    if as_json:
        return print_json(runs)
    listed = some([f"{run.file} ({run.resonator})" for run in runs])
    click.echo(f"{'Left out' if on else 'Brought back'} {listed}. `venom-fleet recalibrate` trains again.")


@click.command()
@click.option("--job", type=COUNT, metavar="N", help="Undo all that this job deployed.")
@click.option("--resonator", metavar="ID", help="Undo this resonator's last change.")
@click.option("--to", "to_version", type=COUNT, metavar="VERSION", help="Deploy this version of it instead.")
@latest_cooldown_option
@array_option
@json_option
@pass_home
def rollback(home: Home, as_json: bool, **options: Any) -> None:
    """Restore earlier models, of one resonator or of a whole job.

    They stay until new runs or another recipe bring a model that passes the gate; `pin` holds them for good.

    \b
    Examples:
      venom-fleet rollback --job 7
      venom-fleet rollback --resonator 10042 --cooldown 12
      venom-fleet rollback --resonator 10042 --cooldown 12 --to 3
    """
    by_job = options["job"] is not None
    if by_job == (options["resonator"] is not None) or (by_job and options["to_version"]):
        raise click.UsageError("Give --job N, or --resonator ID with or without --to VERSION.")
    from ..fleet.deployment.overrides import rollback

    result = rollback(home, **options)
    if as_json:
        return print_json(result)
    print_table(
        ("resonator", "from version", "to version"),
        [
            (row.id, row.from_version, row.to_version if row.has_model else "no model")
            for row in result.resonators
        ],
    )
    click.echo(f"Rolled back in cooldown {result.cooldown}, as job {result.job_id}. Export again to load it.")


@click.command()
@_resonators
@latest_cooldown_option
@array_option
@pass_home
def pin(home: Home, resonators: tuple[str, ...], cooldown: int | None, array: str | None) -> None:
    """Keep resonators' deployed models, whatever data arrives.

    \b
    Example:
      venom-fleet pin 10042 10043 --cooldown 12
    """
    from ..fleet.deployment.overrides import pin

    pin(home, resonators, cooldown, array)
    click.echo(f"Pinned {some(resonators)}.")


@click.command()
@_resonators
@latest_cooldown_option
@array_option
@pass_home
def unpin(home: Home, resonators: tuple[str, ...], cooldown: int | None, array: str | None) -> None:
    """Let pinned resonators be recalibrated again.

    \b
    Example:
      venom-fleet unpin 10042 --cooldown 12
    """
    from ..fleet.deployment.overrides import pin

    pin(home, resonators, cooldown, array, on=False)
    click.echo(f"Unpinned {some(resonators)}.")


@click.command()
@_resonators
@array_option
@pass_home
def mask(home: Home, resonators: tuple[str, ...], array: str | None) -> None:
    """Leave resonators out of training and export, in every cooldown.

    \b
    Example:
      venom-fleet mask 10042 10043
    """
    from ..fleet.deployment.overrides import mask

    mask(home, resonators, array)
    click.echo(f"Masked {some(resonators)}. The next export disables their channels.")


@click.command()
@_resonators
@array_option
@pass_home
def unmask(home: Home, resonators: tuple[str, ...], array: str | None) -> None:
    """Bring masked resonators back into use.

    \b
    Example:
      venom-fleet unmask 10042
    """
    from ..fleet.deployment.overrides import mask

    mask(home, resonators, array, on=False)
    click.echo(f"Unmasked {some(resonators)}.")
