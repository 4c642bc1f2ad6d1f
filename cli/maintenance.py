"""`doctor`, `backup`, `restore`, `prune` and `upgrade-mlflow`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..fleet.errors import FleetError, hide_passwords
from .options import COOLDOWN, array_option, json_option, opened_home, pass_home
from .printing import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from ..fleet.home import Home

_COLOURS = {"ok": "green", "note": "yellow", "repaired": "cyan", "problem": "red"}


@click.command()
@click.option("--repair", is_flag=True, help="Mend what can be derived from the catalog.")
@click.option("--quick", is_flag=True, help="Do not read the stored pulses and the models' files.")
@json_option
def doctor(as_json: bool, **options: Any) -> None:
    """Check settings, connections, schema, checksums, orphans and MLflow's aliases.

    Exits with 1 if a problem remains.

    \b
    Examples:
      venom-fleet doctor
      venom-fleet doctor --repair
    """
    from ..fleet.maintenance.doctor import Diagnosis, doctor
    from ..fleet.maintenance.findings import Check

    try:
        with opened_home() as home, progress_bar("Reading pulses") as progress:
            result = doctor(home, progress=progress, **options)
    except FleetError as error:
        result = Diagnosis(False, [Check("home", repair=False).problem(hide_passwords(str(error)))])
    if as_json:
        print_json(result)
    else:
        for finding in result.findings:
            level = click.style(f"{finding.level:8}", fg=_COLOURS[finding.level])
            click.echo(f"{level}  {finding.check:8}  {finding.message}")
    if problems := [finding for finding in result.findings if finding.level == "problem"]:
        mendable = sum(finding.repairable for finding in problems)
        advice = f" `venom-fleet doctor --repair` mends {mendable}." if mendable else ""
        raise click.ClickException(f"Problems found: {len(problems)}.{advice}")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option("--without-pulses", is_flag=True, help="Leave out the pulse store, by far the largest part.")
@pass_home
def backup(home: Home, folder: Path, without_pulses: bool) -> None:
    """Copy the catalog, pulses, models and settings to a new folder.

    Jobs may run meanwhile. Server addresses and their passwords are left out.

    \b
    Example:
      venom-fleet backup /backups/2026-03-01
    """
    from ..fleet.maintenance.backup import backup

    with progress_bar("Copying") as progress:
        result = backup(home, folder, pulses=not without_pulses, progress=progress)
    click.echo(f"Wrote {result.folder}: {result.files:,} files, {result.size_bytes / 1e6:,.1f} MB.")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@pass_home
def restore(home: Home, folder: Path) -> None:
    """Fill a new home from a backup, after checking every file of it.

    \b
    Example:
      venom-fleet --home /data/new-home restore /backups/2026-03-01
    """
    from ..fleet.maintenance.backup import restore

    with progress_bar("Checking") as progress:
        result = restore(home, folder, progress=progress)
    click.echo(f"Restored the backup of {result.created_at.astimezone():%Y-%m-%d %H:%M} to {home.path}.")
    if not result.has_pulses:
        click.echo(f"It holds no pulses. Training needs them in {home.pulse_dir}, or a pulse_dir setting.")


@click.command()
@click.option("--cooldown", type=COOLDOWN, metavar="N", help="Only this cooldown. [default: all]")
@array_option
@click.option(
    "--keep",
    type=click.IntRange(min=0),
    default=3,
    metavar="N",
    help="The newest versions to keep for each resonator and cooldown. [default: 3]",
)
@click.option(
    "--older-than",
    "older_than_days",
    type=click.FloatRange(min=0),
    default=0,
    metavar="DAYS",
    help="Keep all that are younger.",
)
@click.option("--dry-run", is_flag=True, help="List them, and delete nothing.")
@json_option
@pass_home
def prune(home: Home, as_json: bool, **options: Any) -> None:
    """Delete old model versions, but never a deployed or exported one.

    Nor the one that `rollback` would restore, nor one with an alias in MLflow. Pulses and history stay.

    \b
    Examples:
      venom-fleet prune --dry-run
      venom-fleet prune --keep 1 --older-than 30
    """
    from ..fleet.maintenance.prune import prune

    result = prune(home, **options)
    if as_json:
        print_json(result)
        return
    if result.dry_run and result.versions:
        print_table(
            ("resonator", "cooldown", "version"),
            [(v.resonator, v.cooldown, v.version) for v in result.versions],
        )
    size_mb = sum(version.size_bytes for version in result.versions) / 1e6
    verb = "Would prune" if result.dry_run else "Pruned"
    click.echo(f"{verb} {len(result.versions):,} versions, {size_mb:,.1f} MB of the catalog.")
    if not result.versions:
        click.echo(
            f"Each resonator keeps its newest {options['keep']} of a cooldown, and any that is in use."
        )


@click.command("upgrade-mlflow")
@click.argument("url")
@click.argument("command", nargs=-1)
def upgrade_mlflow(url: str, command: tuple[str, ...]) -> None:
    """Convert a stopped MLflow server's database to the installed MLflow.

    The old database is kept. A COMMAND, such as the server's, is run afterwards. A home's own registry needs
    none of this: it is converted on first use.

    \b
    Example:
      venom-fleet upgrade-mlflow postgresql://venom@db.lab/mlflow
    """
    from ..fleet.home.mlflow_schema import database_url, fit_to_mlflow

    fit_to_mlflow(database_url(url), patience_s=60)
    click.echo("The database suits the installed MLflow.", err=True)
    if command:
        os.execvp(command[0], command)
