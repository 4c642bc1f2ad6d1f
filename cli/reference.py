"""The manual's command reference, made from the commands' own help. `make reference` writes it.

The page is built from what each option declares and not from click's help pages, whose layout changes with
click's version and the terminal's width.
"""

import inspect
import re
import sys
import textwrap
from collections.abc import Iterator

import click

from .main import COMMANDS, main

_INTRODUCTION = """\
# Commands

`make reference` writes this page from the commands' help, which `venom-fleet COMMAND --help` also prints."""


def page() -> str:
    """The whole reference, in Markdown."""
    root = click.Context(main, info_name="venom-fleet")
    blocks = [_INTRODUCTION, *_description(root)]
    for title, names in COMMANDS.items():
        blocks.append(f"## {title}")
        for name in names:
            blocks.extend(_sections(main, name, root))
    return "\n\n".join(blocks) + "\n"


def _sections(group: click.Group, name: str, parent: click.Context) -> Iterator[str]:
    """The section of one command of a group, and then those of its own subcommands."""
    command = group.get_command(parent, name)
    assert command, name
    context = click.Context(command, parent, name)
    yield f"### {context.command_path.partition(' ')[2]}"
    yield from _description(context)
    if isinstance(command, click.Group):
        for subcommand in command.list_commands(context):
            yield from _sections(command, subcommand, context)


def _description(context: click.Context) -> Iterator[str]:
    command = context.command
    yield f"`{' '.join([context.command_path, *command.collect_usage_pieces(context)])}`"
    for paragraph in inspect.cleandoc(command.help or "").split("\n\n"):
        if paragraph.startswith("\b"):  # click's mark of a paragraph that must keep its lines
            yield f"```text\n{textwrap.dedent(paragraph.lstrip(chr(8))).strip()}\n```"
        else:
            yield paragraph
    rows = [_row(each) for each in command.params if isinstance(each, click.Option) and not each.hidden]
    if rows:
        yield "\n".join(["| Option | Meaning |", "|---|---|", *rows])


def _row(option: click.Option) -> str:
    usage = ", ".join(option.opts + option.secondary_opts)
    meaning = re.sub(r"\[default(.*?)\]", r"Default\1.", option.help or "")
    if not option.is_flag:
        choices = "|".join(option.type.choices) if isinstance(option.type, click.Choice) else None
        usage += f" {option.metavar or choices or option.type.name.upper()}"
        default = option.to_info_dict()["default"]
        if option.required:
            meaning += " Required."
        elif isinstance(default, str | int | float) and "Default" not in meaning:
            meaning += f" Default: {default}."
    cells = (f"`{usage}`", " ".join(meaning.split()))
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    sys.stdout.buffer.write(page().encode())
