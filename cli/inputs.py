"""`ingest`, `import-beammap` and `import-tones`: a lab's files into the catalog and the pulse store."""

from __future__ import annotations

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..fleet.errors import DEFAULT_ARRAY, cooldown_name
from .options import COOLDOWN, array_option, json_option, new_cooldown_option, pass_home
from .printing import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from ..fleet.home import Home
    from ..fleet.ingest import IngestedRun, IngestReport
    from ..fleet.tracking import TonesReport

_FILE = click.Path(path_type=Path)
_MOST_NOTES = 20
_MOST_SPECTRA = 3

dry_run_option = click.option("--dry-run", is_flag=True, help="Show what was understood, and change nothing.")


@click.command("ingest")
@click.argument("source", metavar="MANIFEST", type=_FILE)
@new_cooldown_option
@array_option
@dry_run_option
@click.option(
    "--replace", is_flag=True, help="Stop using the listed resonators' other runs of this cooldown."
)
@click.option("--encoding", metavar="NAME", help="The manifest's code page, such as cp1250, if asked for.")
@click.option(
    "--spectra",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Draw each mixed run's spectrum there, with its peaks numbered.",
)
@json_option
@pass_home
def ingest(home: Home, as_json: bool, spectra: Path | None, **options: Any) -> None:
    """Store the pulse files that a manifest lists.

    MANIFEST is a CSV file or an .xlsx workbook with the columns resonator, file and wavelength_nm, or a
    folder of analogreadout files. Formats are recognised by content. One bad row, and nothing is stored.

    \b
    Example:
      venom-fleet ingest runs/manifest.csv --cooldown 12 --dry-run
      venom-fleet ingest runs/manifest.csv --cooldown 12
    """
    from ..fleet.ingest import ingest
    from ..fleet.ingest.spectra import write_pictures

    with progress_bar("Reading") as progress:
        report = ingest(home, progress=progress, **options)
    if as_json:
        print_json(replace(report, runs=[_without_histogram(run) for run in report.runs]))
    else:
        _print_ingest(report)
    if spectra:
        count = write_pictures(report.runs, spectra.expanduser())
        click.echo(f"Drew {_counted(count, 'mixed run')} in {spectra}.", err=as_json)


def _without_histogram(run: IngestedRun) -> dict[str, Any]:
    shown = {field.name: getattr(run, field.name) for field in fields(run) if field.name != "spectrum"}
    return shown | {"peaks": run.spectrum.peaks if run.spectrum else []}


def _print_spectra(report: IngestReport) -> None:
    """Of the runs that could not be labelled and, in a dry run, of the first few that could."""
    from ..fleet.ingest.spectra import as_text
    from ..model.pulses import line_name

    mixed = [(run, run.spectrum) for run in report.runs if run.spectrum]
    unlabelled = [item for item in mixed if not item[0].labelled]
    shown = unlabelled[:_MOST_SPECTRA]
    if report.dry_run:
        shown = unlabelled + [item for item in mixed if item[0].labelled][:_MOST_SPECTRA]
    for run, spectrum in shown:
        click.echo(f"\nPulse heights of {run.file} ({run.resonator}):")
        click.echo("\n".join(as_text(spectrum)))
        print_table(
            ("peak", "height", "sigma", "pulses", "line" if run.labelled else "likeliest line"),
            (
                (peak.number, peak.height, peak.sigma, peak.pulses, peak.line_ev and line_name(peak.line_ev))
                for peak in spectrum.peaks
            ),
            "{:.4f}".format,
        )
        guess = [str(peak.number) for peak in spectrum.peaks if peak.line_ev]
        if not run.labelled and len(guess) == len(run.lines_ev):
            click.echo(
                f"If those are its lines, write {' '.join(guess)} in a column `peaks` and ingest again."
            )
    if shown:
        click.echo("--spectra DIR draws every mixed run as a picture.\n")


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
                    "new" if run.new else "damaged" if run.repaired else "stored",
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
    _print_spectra(report)
    place = cooldown_name(report.cooldown, report.array)
    if report.added:
        click.echo(
            f"{'Would add' if report.dry_run else 'Added'} {_counted(report.added, 'run')} "
            f"({_counted(report.records, 'record')}, {_counted(len(report.resonators), 'resonator')}) "
            f"to {place}."
        )
    if report.repaired:
        click.echo(
            f"{'Would repair' if report.dry_run else 'Repaired'} {_counted(report.repaired, 'damaged run')}."
        )
    if report.already_stored:
        start = "Passed over" if report.added or report.repaired else f"Nothing new for {place}:"
        click.echo(f"{start} {_counted(report.already_stored, 'run')} already stored.")
    if report.superseded:
        tense = "would be" if report.dry_run else "now"
        click.echo(
            f"{_counted(report.superseded, 'earlier run')} {tense} superseded: kept, but no longer used."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@click.command("import-beammap")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=_FILE)
@click.option(
    "--cooldown", type=COOLDOWN, metavar="N", help="Take the IDs as that cooldown's lists use them."
)
@array_option
@dry_run_option
@json_option
@pass_home
def import_beammap(home: Home, as_json: bool, **options: Any) -> None:
    """Record pixel positions and feedlines from beam maps.

    \b
    Example:
      venom-fleet import-beammap finalMap.bmap
    """
    from ..fleet.tracking import import_beammap

    report = import_beammap(home, **options)
    if as_json:
        print_json(report)
        return
    for note in report.notes:
        click.echo(note)
    into = "" if report.array == DEFAULT_ARRAY else f" into array {report.array}"
    click.echo(
        f"{'Would import' if report.dry_run else 'Imported'} {_counted(report.pixels, 'pixel')} on "
        f"{_counted(report.feedlines, 'feedline')}{into}: {report.good:,} good, "
        f"{report.changed:,} new or changed."
    )


def _parse_overrides(
    context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> dict[str, str]:
    pairs = [[part.strip() for part in value.split("=", 1)] for value in values]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise click.BadParameter("write ID=RESONATOR, such as 10043=10042, or ID=new")
    if len({listed_as for listed_as, _ in pairs}) < len(pairs):
        raise click.BadParameter("an ID is given twice")
    return {listed_as: name for listed_as, name in pairs}


@click.command("import-tones")
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=_FILE)
@new_cooldown_option
@array_option
@click.option("--match", is_flag=True, help="Tie the tones to earlier cooldowns' resonators by frequency.")
@click.option(
    "--override",
    multiple=True,
    metavar="ID=RESONATOR",
    callback=_parse_overrides,
    help="Settle one tone by hand; ID=new for a new resonator. May be repeated.",
)
@click.option(
    "--overrides", type=_FILE, metavar="FILE", help="The same from a table with columns id, resonator."
)
@dry_run_option
@json_option
@pass_home
def import_tones(
    home: Home, override: dict[str, str], overrides: Path | None, as_json: bool, **options: Any
) -> None:
    """Record a cooldown's tones, and follow resonators through a thermal cycle.

    \b
    Example:
      venom-fleet import-tones ps_freqs_FL1a.txt ps_freqs_FL1b.txt --cooldown 12
      venom-fleet import-tones new/ps_freqs_*.txt --cooldown 13 --match --dry-run
    """
    from ..fleet.tracking.tones import import_tones, read_overrides

    report = import_tones(
        home, overrides=(read_overrides(overrides) if overrides else {}) | override, **options
    )
    if as_json:
        print_json(report)
    else:
        _print_tones(report)


def _print_tones(report: TonesReport) -> None:
    if not any(feedline.shift_hz for feedline in report.feedlines):
        print_table(
            ("feedline", "tones", "played"), ((f.feedline, f.tones, f.played) for f in report.feedlines)
        )
    else:
        _print_match(report)
    for note in report.notes:
        click.echo(note)
    count = _counted(sum(feedline.tones for feedline in report.feedlines), "tone")
    verb = "Would import" if report.dry_run else "Imported"
    click.echo(f"{verb} {count} into {cooldown_name(report.cooldown, report.array)}.")


def _print_match(report: TonesReport) -> None:
    from ..fleet.tracking import Verdict

    listed = [Verdict.AMBIGUOUS, Verdict.NEW, Verdict.LOST] if report.dry_run else [Verdict.AMBIGUOUS]
    tones = [tone for verdict in listed for tone in report.tones if tone.verdict is verdict]
    shown = tones if report.dry_run else tones[:_MOST_NOTES]
    if shown:
        print_table(
            ("verdict", "feedline", "ID", "resonator", "or", "MHz", "earlier MHz", "off by kHz"),
            (
                (
                    *(tone.verdict, tone.feedline, tone.listed_as, tone.resonator, tone.rival),
                    *(hz and hz / 1e6 for hz in (tone.frequency_hz, tone.earlier_hz)),
                    None if tone.residual_hz is None else round(tone.residual_hz / 1e3),
                )
                for tone in shown
            ),
        )
        if len(shown) < len(tones):
            click.echo(f"... and {len(tones) - len(shown):,} more, which --dry-run and --json show.")
        click.echo()
    kinds = (Verdict.MATCHED, Verdict.AMBIGUOUS, Verdict.OVERRIDDEN, Verdict.NEW, Verdict.LOST)
    print_table(
        ("feedline", "tones", "played", *kinds, "since cooldown", "shift MHz", "scatter kHz"),
        (
            (
                *(
                    line.feedline,
                    line.tones,
                    line.played,
                    *map(line.counts.get, kinds),
                    line.earlier_cooldown,
                ),
                line.shift_hz and " to ".join(f"{hz / 1e6:+.2f}" for hz in line.shift_hz),
                line.scatter_hz and round(line.scatter_hz / 1e3),
            )
            for line in report.feedlines
        ),
    )
    if any(tone.verdict is Verdict.AMBIGUOUS for tone in tones):
        click.echo(
            "An ambiguous tone goes to its likeliest resonator. To settle one: --override ID=RESONATOR."
        )
