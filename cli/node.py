"""`node`."""

from __future__ import annotations

import math
import os
import re
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import click

from ..fleet.errors import UnavailableError
from .options import home_argument

if TYPE_CHECKING:
    from ..fleet.cluster.node import RunningNode

_PAUSE_S = 5


def _port_range(_context: click.Context, _option: click.Parameter, text: str | None) -> range | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d{4,5})-(\d{4,5})", text.strip())
    if not match or not 1024 <= int(match[1]) <= int(match[2]) <= 65535:
        raise click.BadParameter(f"{text!r} is not a range such as 10000-10199, between 1024 and 65535.")
    return range(int(match[1]), int(match[2]) + 1)


@click.command()
@click.option("--head", is_flag=True, help="Start a cluster.")
@click.option("--join", metavar="HOST:PORT", help="Be a worker of the head at this address.")
@click.option(
    "--host", metavar="NAME", help="How other nodes reach this one. [default for a head: 127.0.0.1]"
)
@click.option(
    "--port", type=click.IntRange(1, 65535), default=6379, metavar="N", help="The head's. [default: 6379]"
)
@click.option(
    "--ports",
    callback=_port_range,
    metavar="FIRST-LAST",
    help="All its others, for a firewall. [default: any]",
)
@click.option(
    "--cpus", type=click.IntRange(min=0), metavar="N", help="Tasks at a time. [default: one a core]"
)
@click.option("--gpus", type=click.IntRange(min=0), metavar="N", help="[default: all that Ray finds]")
@click.option(
    "--ready-file", type=click.Path(dir_okay=False, path_type=Path), help="It exists while the node is up."
)
@click.argument("command", nargs=-1)
def node(
    head: bool,
    join: str | None,
    host: str | None,
    port: int,
    ports: range | None,
    cpus: int | None,
    gpus: int | None,
    ready_file: Path | None,
    command: tuple[str, ...],
) -> None:
    """Run a head or a worker of a Ray cluster, until it is stopped.

    Every node needs the same secret in RAY_AUTH_TOKEN. Ray takes jobs only from a machine that is a node,
    so a COMMAND may be given, for which the node is kept up and whose exit code it takes.

    \b
    Examples:
      venom-fleet node --head --host lab1
      venom-fleet node --join lab1:6379
      venom-fleet node --join lab1:6379 --cpus 0 -- venom-fleet recalibrate --cooldown 12
    """
    if head == bool(join):
        raise click.UsageError("Give either --head or --join.")
    from ..fleet.cluster.node import running_node
    from ..fleet.home import HOME_VARIABLE, home_path
    from ..fleet.settings import Settings

    home = home_path(home_argument())
    environment, patience_s = os.environ | {HOME_VARIABLE: str(home)}, Settings.read(home).patience_s
    if ready_file:
        ready_file.unlink(missing_ok=True)
    rejoins = False
    try:
        while True:
            try:
                with running_node(join, host, port, cpus, gpus, patience_s, ports) as running:
                    rejoins = not (head or command)
                    _serve(running, command, environment, ready_file)
            except UnavailableError as error:
                if not rejoins:
                    raise
                click.echo(f"{error}\nThis node will join again when it can.", err=True)
                time.sleep(_PAUSE_S)
                patience_s = math.inf
    except KeyboardInterrupt:
        click.echo("This node has stopped.", err=True)
        if command:
            raise click.exceptions.Exit(1) from None


def _serve(
    running: RunningNode, command: tuple[str, ...], environment: dict[str, str], ready_file: Path | None
) -> NoReturn:
    """Until the node fails or the command ends."""
    from ..fleet.nightly.scheduler import stop

    click.echo(f"This node is up, in the cluster at {running.head}.", err=True)
    with ExitStack() as stack:
        process = None
        if command:
            process = subprocess.Popen(command, env=environment | {"VENOM_FLEET_RAY_ADDRESS": running.head})
            stack.callback(stop, process)
        if ready_file:
            ready_file.touch()
            stack.callback(ready_file.unlink, missing_ok=True)
        while process is None or process.poll() is None:
            running.require_alive()
            time.sleep(0.5)
        raise click.exceptions.Exit(process.returncode)
