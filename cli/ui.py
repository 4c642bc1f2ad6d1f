"""`ui`."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import click

from ..fleet.errors import hide_passwords
from .options import pass_home

if TYPE_CHECKING:
    from ..fleet.home import Home


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=5000, metavar="N", help="[default: 5000]")
@click.option("--relay", is_flag=True, help="Show the server of mlflow_uri here, with the models' spectra.")
@pass_home
def ui(home: Home, port: int, relay: bool) -> None:
    """Browse the models in MLflow, served to this machine only.

    \b
    Example:
      venom-fleet ui --port 5001
    """
    if home.mlflow_uri.startswith(("http://", "https://")) and not relay:
        click.echo(f"The registry has a server of its own: {hide_passwords(home.mlflow_uri)}")
        return click.echo("`venom-fleet ui --relay` shows it with the models' spectra.", err=True)
    from ..fleet.registry.ui import serve_ui

    click.echo("Starting MLflow.", err=True)
    with suppress(KeyboardInterrupt), serve_ui(home, port) as server:
        click.echo(f"Open {server.url} in a browser. Ctrl-C stops the server.")
        if (code := server.wait()) > 0:
            raise click.ClickException(f"MLflow's server stopped with exit code {code}.")
