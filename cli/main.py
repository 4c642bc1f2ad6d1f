"""The `venom-fleet` command. Command modules import only click until they run, so `--help` is instant."""

import atexit
import difflib
import gc
import importlib
import logging
import signal
import sys
import threading
from _thread import interrupt_main
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..fleet.errors import FleetError, hide_passwords

# Section of the help page -> command -> module that defines it.
COMMANDS = {
    "Try it": {"demo": "demo", "simulate": "simulate"},
    "Bring data in": {"ingest": "inputs", "import-beammap": "inputs", "import-tones": "inputs"},
    "Calibrate": {"recalibrate": "calibrate", "study": "study"},
    "Get photons": {"observe": "observe", "predict": "predict"},
    "Look": {"status": "status", "history": "status", "list": "listings", "report": "report", "ui": "ui"},
    "Overrule": dict.fromkeys(
        ("accept", "leave-out", "bring-back", "rollback", "pin", "unpin", "mask", "unmask"), "overrides"
    ),
    "Firmware": {"export": "firmware", "verify": "firmware", "emulate": "predict", "gateware": "firmware"},
    "Leave it alone": {"nightly": "nightly", "schedule": "nightly", "node": "node"},
    "Maintain": dict.fromkeys(("doctor", "backup", "restore", "prune", "upgrade-mlflow"), "maintenance"),
    "Operate": {"completion": "completion"},
}
_MODULES = {name: module for section in COMMANDS.values() for name, module in section.items()}


class Commands(click.Group):
    """Loads each command when it is asked for, and turns expected failures into one message and exit 1."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f".{_MODULES[cmd_name]}", __package__)
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        unknown = args[0] not in _MODULES and not ctx.resilient_parsing
        if unknown and (close := difflib.get_close_matches(args[0], _MODULES, n=1)):
            ctx.fail(f"No such command {args[0]!r}. Did you mean {close[0]}?")
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _check_repeats(command, rest, ctx)
        return name, command, rest

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULES))
        for title, names in COMMANDS.items():
            commands = [(name, self.get_command(ctx, name)) for name in names]
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), found.get_short_help_str(100)) for name, found in commands if found]
                )

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except FleetError as error:
            raise click.ClickException(hide_passwords(str(error))) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(hide_passwords(f"{place}{error.strerror or error}.")) from error


def _check_repeats(command: click.Command, args: list[str], parent: click.Context) -> None:
    """Click keeps the last value. A script may rely on that to override a setting, but not a resonator."""
    context = click.Context(command, parent, command.name, resilient_parsing=True)
    values, _, given = command.make_parser(context).parse_args(list(args))
    for option, count in Counter(given).items():
        if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            repeated = f"{option.opts[0]} is given {count} times"
            if option.name == "resonator":
                raise click.UsageError(f"{repeated}, but {command.name} takes one. `observe` takes many.")
            click.echo(
                hide_passwords(f"{repeated}. The last is used: {values[option.name or '']}."), err=True
            )


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(hide_passwords(self.format(record)), err=True)


@contextmanager
def _interruptible() -> Iterator[None]:
    """A scheduler's SIGTERM unwinds as Ctrl-C does, stopping Ray and closing the job.

    Python drops an interrupt that comes during a finaliser, so that one is sent again.
    """
    report = sys.unraisablehook

    def resend(dropped: Any) -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            threading.Timer(0.01, interrupt_main, [signal.SIGTERM]).start()
        else:
            report(dropped)

    before, sys.unraisablehook = signal.signal(signal.SIGTERM, signal.default_int_handler), resend
    try:
        yield
    finally:
        sys.unraisablehook = report
        signal.signal(signal.SIGTERM, before)


@click.group("venom-fleet", cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--home",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder of catalog, pulses and models. [default: $VENOM_FLEET_HOME, else your data folder]",
)
@click.version_option(package_name="venom-fleet")
def main(home: Path | None) -> None:
    """Calibrate every resonator of an MKID array with the VENOM state space model.

    \b
    Example:
      venom-fleet ingest runs/manifest.csv --cooldown 12
      venom-fleet recalibrate --cooldown 12
      venom-fleet export --cooldown 12 --out image
    """
    # Looking for cycles among the libraries' objects takes a fifth of a short command, and more at its exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    log = logging.getLogger("venom_fleet")
    log.handlers = [_StandardError()]
    log.setLevel(logging.INFO)
    log.propagate = False
    if threading.current_thread() is threading.main_thread():
        click.get_current_context().with_resource(_interruptible())
