"""Running the user's own command to tell someone how a night went."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from ..errors import FleetError
from .summary import NightSummary


def notify(command: str, summary: NightSummary, folder: Path, timeout_s: float) -> None:
    """The summary goes by standard input and variables, never into the command's text."""
    variables = {
        "NIGHTLY_STATUS": summary.status.value,
        "NIGHTLY_HEADLINE": summary.headline,
        "NIGHTLY_SUMMARY": str(summary.file or ""),
    }
    # Its output goes to standard error, which leaves standard output to `--json`.
    process = subprocess.Popen(
        command,
        shell=True,
        stdin=subprocess.PIPE,
        stdout=2,
        cwd=folder,
        env=os.environ | variables,
        process_group=0,
    )
    # The messages leave out the command, which may hold a token.
    try:
        process.communicate(summary.json(), timeout_s)
    except subprocess.TimeoutExpired:
        raise FleetError(f"The notification command was stopped after {timeout_s:g} s.") from None
    finally:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    if process.returncode:
        raise FleetError(f"The notification command ended with exit code {process.returncode}.")
