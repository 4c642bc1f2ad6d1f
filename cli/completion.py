"""`completion`."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that makes Tab complete commands and options.

    \b
    Examples, for the shell's start-up file:
      eval "$(venom-fleet completion bash)"
      venom-fleet completion fish | source
    """
    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(context.find_root().command, {}, "venom-fleet", "_VENOM_FLEET_COMPLETE").source())
