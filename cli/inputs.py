"""`ingest`, `import-beammap` and `import-tones`: a lab's files into the catalog and the pulse store."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import array_option, cooldown_option, json_option, pass_home
from .printing import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from ..fleet.home import Home
    from ..fleet.ingest import IngestReport

_FILE = click.Path(path_type=Path)
_MOST_NOTES = 20

dry_run_option = click.option("--dry-run", is_flag=True, help="Show what was understood, and change nothing.")


@click.command("ingest")
@click.argument("source", metavar="MANIFEST", type=_FILE)
@cooldown_option
@array_option
@dry_run_option
@click.option(
    "--replace", is_flag=True, help="Stop using the listed resonators' other runs of this cooldown."
)
@click.option("--encoding", metavar="NAME", help="The manifest's code page, such as cp1250, if asked for.")
@json_option
@pass_home
def ingest(home: Home, as_json: bool, **options: Any) -> None:
    """Store the pulse files that a manifest lists.

    MANIFEST is a CSV file or an .xlsx workbook with the columns resonator, file and wavelength_nm, or a folder
    of analogreadout files. Formats are recognised by content. If any row is bad, nothing is stored.

    \b
    Example:
      venom-fleet ingest runs/manifest.csv --cooldown 12 --dry-run
      venom-fleet ingest runs/manifest.csv --cooldown 12
    """
    from ..fleet.ingest import ingest

    with progress_bar("Reading") as progress:
        report = ingest(home, progress=progress, **options)
    if as_json:
        print_json(report)
    else:
        _print_ingest(report)


def _print_ingest(report: IngestReport) -> None:
    if report.dry_run:
        print_table(
            (
                "resonator",
                "file",
                "format",
                "kind",
                "records",
                "shape",
                "rate Hz",
                "trigger",
                "lines eV",
                "labels",
                "",
            ),
            (
                (
                    *(run.resonator, run.file, run.format, run.kind, run.records),
                    *(f"{run.samples}x{run.signals}", f"{run.sample_rate_hz:.9g}", run.trigger_index),
                    " ".join(f"{line:.5g}" for line in run.lines_ev[:12]) or None,
                    f"{run.labelled} {run.labels}" if run.labelled else run.labels,
                    "new" if run.new else "stored",
                )
                for run in report.runs
            ),
        )
    notes = report.notes + [
        f"{run.file} ({run.resonator}): {note}" for run in report.runs for note in run.notes
    ]
    shown = notes if report.dry_run else notes[:_MOST_NOTES]
    for note in shown:
        click.echo(note)
    if len(shown) < len(notes):
        click.echo(f"... and {len(notes) - len(shown):,} more notes, which --dry-run shows.")
    place = f"cooldown {report.cooldown} of array {report.array}"
    if report.added:
        click.echo(
            f"{'Would add' if report.dry_run else 'Added'} {_counted(report.added, 'run')} "
            f"({_counted(report.records, 'record')}, {_counted(len(report.resonators), 'resonator')}) to {place}."
        )
    if report.already_stored:
        start = "Passed over" if report.added else f"Nothing new for {place}:"
        click.echo(f"{start} {_counted(report.already_stored, 'run')} already stored.")
    if report.superseded:
        tense = "would be" if report.dry_run else "now"
        click.echo(
            f"{_counted(report.superseded, 'earlier run')} {tense} superseded: kept, but no longer used."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
