"""`rollback`, `pin`, `unpin`, `mask` and `unmask`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from ..fleet.errors import some
from .options import COUNT, array_option, json_option, latest_cooldown_option, pass_home
from .printing import print_json, print_table

if TYPE_CHECKING:
    from ..fleet.home import Home

_resonators = click.argument("resonators", metavar="ID...", nargs=-1, required=True)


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
