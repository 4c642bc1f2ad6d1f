"""The report's files.

    index.html
    report-files-<random>/    scripts, the table, and what is loaded on demand: lines/ and resonators/

A page opened from disk may not fetch files but may load scripts, so all data is wrapped in a call. The page
is replaced last and in one step, so a reader or a crash never meets a mixture of two reports.
"""

import dataclasses
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from ..errors import FleetError
from ..home import Home
from .details import details
from .lines import FIGURES
from .page import BATCH, Page
from .plotly_script import plotly_script
from .rounding import rounded

_PAGE = "index.html"
_FOLDER = re.compile(r"report-files-[0-9a-f]{12}")
_SIGNATURE = b'<meta name="generator" content="venom-fleet">'
_PACKAGE = __name__.rpartition(".")[0]


def write_report(
    home: Home,
    cooldown: int | None,
    out: str | os.PathLike[str],
    array: str | None = None,
    *,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Path:
    """Write the report into `out`, in place of any earlier one, and return the page to open.

    Other files in `out` are left alone. With no `cooldown`, it is of the latest.
    """
    out = Path(out).expanduser()
    with home.lock("report", wait=True):
        page = Page.read(home, cooldown, array)
        folder = out / f"report-files-{secrets.token_hex(6)}"
        try:
            _require_no_other_page(out / _PAGE)
            folder.mkdir(parents=True)
            _write_files(home, page, folder, progress)
            (folder / _PAGE).write_text(_render(page, folder.name), encoding="utf-8")
            (folder / _PAGE).replace(out / _PAGE)
        except BaseException as error:
            shutil.rmtree(folder, ignore_errors=True)
            if isinstance(error, OSError):
                raise FleetError(f"The report cannot be written to {out}: {error.strerror}.") from error
            raise
        for earlier in out.iterdir():
            if earlier != folder and _FOLDER.fullmatch(earlier.name):
                shutil.rmtree(earlier, ignore_errors=True)
    return (out / _PAGE).resolve()


def _require_no_other_page(file: Path) -> None:
    if file.exists() and _SIGNATURE not in file.read_bytes()[:1024]:
        raise FleetError(f"{file} is not a report, and would be overwritten. Choose another folder.")


def _write_files(home: Home, page: Page, folder: Path, progress: Callable[[int, int], None]) -> None:
    (folder / "plotly.min.js").write_text(plotly_script(), encoding="utf-8")
    for file in (files(_PACKAGE) / "static").iterdir():
        (folder / file.name).write_bytes(file.read_bytes())
    _write_data(folder, "array", page.numbers())
    for index, line in enumerate(page.lines):
        _write_data(folder, f"lines/{index}", {name: rounded(getattr(line, name)) for name in FIGURES})
    for start in range(0, len(page.statuses), BATCH):
        batch = page.statuses[start : start + BATCH]
        _write_data(folder, f"resonators/{start // BATCH}", details(home, page, batch))
        progress(start + len(batch), len(page.statuses))


def _write_data(folder: Path, name: str, value: object) -> None:
    file = folder / f"{name}.js"
    file.parent.mkdir(exist_ok=True)
    text = json.dumps(value, separators=(",", ":"), check_circular=False, default=_plain)
    file.write_text(f'received["{name}"] = {text};\n', encoding="ascii")


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return f"{value.astimezone():%Y-%m-%d %H:%M:%S}"
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _render(page: Page, folder: str) -> str:
    environment = Environment(
        loader=PackageLoader(_PACKAGE),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": lambda value, style=",": "–" if value is None else format(value, style),
        "moment": lambda moment: f"{moment.astimezone():%Y-%m-%d %H:%M %Z}",
        "with_code": lambda text: Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text)))),
    }
    return environment.get_template(f"{_PAGE}.jinja").render(page.words(), folder=folder)
