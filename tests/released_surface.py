"""What programs written against a release rely on, as sets of plain strings.

`python tests/released_surface.py FILE`, with a release installed, records that release's in `tests/released`.
"""

import dataclasses
import enum
import inspect
import json
import sys
import tarfile
import tempfile
import typing
from pathlib import Path

import click
import tiny_array
import venom_fleet
from pyarrow import parquet
from pydantic import BaseModel
from venom_fleet.cli.main import main


def api():
    """Each public name, its parameters by place and kind, and the attributes of all that it returns."""
    for name in venom_fleet.__all__:
        value = getattr(venom_fleet, name)
        yield name
        if not inspect.isclass(value):
            yield from _function(name, value)
            continue
        yield from (
            f"{name} is a {base.__name__}" for base in value.__mro__[1:] if issubclass(base, Exception)
        )
        yield from _attributes(name, value)
        for method in (method for method in vars(value) if not method.startswith(("_", "model_"))):
            yield f"{name}.{method}"
            if inspect.isroutine(found := getattr(value, method)):
                yield from _function(f"{name}.{method}", found, follow=False)


def _function(name, function, follow=True):
    parameters = inspect.signature(function).parameters.values()
    for place, parameter in enumerate(parameters):
        at = place if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD else parameter.kind.name.lower()
        default = parameter.default
        shown = "" if default is parameter.empty else "=..." if callable(default) else f"={default!r}"
        yield f"{name}({at}: {parameter.name}{shown})"
    needed = (
        p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    )
    yield f"{name} needs {' '.join(needed)}"
    if follow:
        yield from _attributes(f"{name}()", typing.get_type_hints(function)["return"])


def _attributes(path, kind):
    if arguments := typing.get_args(kind):
        for argument in arguments:
            yield from (
                _attributes(path, argument) if not isinstance(argument, str) else [f"{path} = {argument}"]
            )
    elif inspect.isclass(kind) and issubclass(kind, enum.Enum):
        yield from (f"{path} = {member.name} {member.value}" for member in kind)
    elif inspect.isclass(kind) and (dataclasses.is_dataclass(kind) or issubclass(kind, BaseModel)):
        hints = typing.get_type_hints(kind)
        names = kind.model_fields if issubclass(kind, BaseModel) else kind.__dataclass_fields__
        properties = [name for name, value in vars(kind).items() if isinstance(value, property)]
        for name in (name for name in (*names, *properties) if not name.startswith("_")):
            yield f"{path}.{name}"
            yield from _attributes(f"{path}.{name}", hints.get(name))


def commands(command=main, path="venom-fleet"):
    """Each command, its flags with their choices, and what it cannot do without."""
    context = click.Context(command)
    arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    needed = sorted(option.opts[0] for option in options if option.required)
    yield f"{path} needs {sum(argument.required for argument in arguments)} arguments {' '.join(needed)}"
    for place, argument in enumerate(arguments):
        yield f"{path} argument {place}{'...' * (argument.nargs < 0)}"
        yield from (f"{path} argument {place} {choice}" for choice in getattr(argument.type, "choices", ()))
    for option in options:
        for flag in (*option.opts, *option.secondary_opts):
            yield f"{path} {flag}{'' if option.is_flag else ' VALUE'}{'...' * option.multiple}"
            yield from (f"{path} {flag} {choice}" for choice in getattr(option.type, "choices", ()))
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def json_keys(folder):
    """The keys that every command with --json prints, working on the first release's stored home."""
    with tarfile.open(Path(__file__).parent / "stored_formats" / "0.1.0.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    (folder / "tiny.toml").write_text(tiny_array.RECIPE)
    (folder / "map.bmap").write_text("10000 0 0 0\n10001 0 1 0\n")
    (folder / "tones.txt").write_text("10000 4.0e9 50\n10001 4.002e9 50\n")
    runs = tiny_array.simulate(folder / "runs", resonators=3, cooldown=2, dead_fraction=0.34)
    later = tiny_array.simulate(folder / "later", resonators=1, cooldown=2, night=1, gains={"10000": 1.1})
    sky = folder / "sky.csv"
    sky.write_text(f"resonator,file\n10000,{min(runs.parent.rglob('10000*nm.npz'))}\n")
    tiny = "--cooldown", 2, "--recipe", folder / "tiny.toml"
    script = [
        ("ingest", runs, "--cooldown", 2),
        ("import-beammap", folder / "map.bmap"),
        ("import-tones", folder / "tones.txt", "--cooldown", 2),
        ("recalibrate", *tiny),
        ("export", "--cooldown", 2, "--out", folder / "new"),
        ("nightly", "--inbox", later.parent, "--no-report"),
        ("export", "--cooldown", 2, "--out", folder / "new"),
        ("verify", folder / "new"),
        ("observe", sky, "--cooldown", 2, "--out", folder / "photons.parquet"),
        ("status",),
        ("history", 10000),
        (
            "study",
            "baselines",
            *tiny,
            "--resonator",
            10000,
            "--seeds",
            1,
            "--variant",
            "filter",
            "--out",
            folder,
        ),
        ("rollback", "--resonator", 10000, "--to", 2),
        ("prune", "--keep", 1, "--dry-run"),
        ("doctor",),
        *(("list", what) for what in ("arrays", "cooldowns", "runs", "jobs", "exports")),
    ]
    with venom_fleet.Home.open(folder / "home") as home:
        for words in script:
            result = tiny_array.cli(home, *words, "--json")
            assert result.exit_code == 0, (words, result.output)
            yield from _keys(" ".join(words[: 1 + (words[0] == "list")]) + " ", json.loads(result.stdout))
    yield from _keys("manifest.json ", json.loads((folder / "new" / "manifest.json").read_text()))
    yield from (f"photons.parquet {name}" for name in parquet.read_schema(folder / "photons.parquet").names)


def _keys(path, value):
    if isinstance(value, list):
        for item in value:
            yield from _keys(f"{path}[]", item)
    elif isinstance(value, dict):
        # Keys that are data, such as resonators' and files' names, are not promised.
        for key in filter(str.isidentifier, value):
            yield f"{path}.{key}"
            yield from _keys(f"{path}.{key}", value[key])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"api": api(), "commands": commands(), "json": json_keys(Path(scratch))}
        surface = {name: sorted(set(lines)) for name, lines in parts.items()}
    Path(sys.argv[1]).write_text(json.dumps(surface, indent=0) + "\n")
