"""`export`, `verify` and `gateware`."""

from __future__ import annotations

from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import array_option, cooldown_option, json_option, pass_home
from .printing import print_json, print_table
from .summaries import print_stale

if TYPE_CHECKING:
    from ..firmware_export.fixed.resources import CoreCost
    from ..firmware_export.settings import Resources
    from ..fleet.deployment.image_target import ExportedBoard
    from ..fleet.home import Home

_PATH = click.Path(path_type=Path)
_COUNT = click.IntRange(min=0)
_engines_option = click.option(
    "--engines",
    type=click.IntRange(1, 32),
    metavar="N",
    help="Copies of the network in the core. [default: for 500 photons a second on each channel]",
)


@click.command()
@cooldown_option
@click.option(
    "--out", type=_PATH, metavar="DIR", help="A new or empty folder, or an earlier export to replace."
)
@array_option
@click.option(
    "--target",
    default="image",
    metavar="NAME",
    help="image, for our core; or gen3-filter or gen2-filter, for a stock board. [default: image]",
)
@click.option(
    "--baseline-removed/--no-baseline-removed",
    default=None,
    help="Whether the stock board takes a baseline from its heights. [default: on Gen2, not on Gen3]",
)
@click.option(
    "--false-rate",
    "false_rate_hz",
    type=float,
    metavar="HZ",
    help="How often noise may trigger a stock board's channel. [default: 0.1]",
)
@click.option(
    "--arithmetic",
    type=click.Choice(["float", "fixed"]),
    help="fixed: integers, for the core that `gateware` writes. [default: float]",
)
@click.option(
    "--counts-per-unit",
    type=float,
    metavar="X",
    help="For fixed point or a stock board, if the calibration is not in the board's 16-bit counts.",
)
@_engines_option
@click.option("--device", metavar="NAME", help="xczu28dr, xczu48dr or xczu49dr. [default: xczu48dr]")
@click.option("--bram36", type=_COUNT, metavar="N", help="The device's block RAMs, if not the table's.")
@click.option("--uram", type=_COUNT, metavar="N", help="The device's UltraRAMs, if not the table's.")
@click.option("--dsp", type=_COUNT, metavar="N", help="The device's DSP slices, if not the table's.")
@click.option("--reserved-bram36", type=_COUNT, metavar="N", help="Taken by other firmware. [default: 447]")
@click.option("--reserved-uram", type=_COUNT, metavar="N", help="Taken by other firmware. [default: 64]")
@click.option("--reserved-dsp", type=_COUNT, metavar="N", help="Taken by other firmware. [default: 531]")
@click.option("--channels-per-board", type=click.IntRange(1, 4096), metavar="N", help="[default: 2048]")
@click.option(
    "--channel-map",
    type=_PATH,
    metavar="FILE",
    help="A table of resonator, channel and optionally board. [default: tone list order, else by ID]",
)
@click.option(
    "--layout",
    type=click.Choice(["per-channel", "shared"]),
    help="[default: shared after `recalibrate --shared-backbone`, else per-channel]",
)
@click.option("--since", type=_PATH, metavar="DIR", help="List the word ranges that differ from this export.")
@click.option("--dry-run", is_flag=True, help="Print the budget and write nothing.")
@json_option
@pass_home
def export(home: Home, cooldown: int, out: Path | None, as_json: bool, **options: Any) -> None:
    """Write the deployed models as firmware images, or as a stock board's filters.

    The defaults shown give way to the [firmware] table of the settings.

    \b
    Examples:
      venom-fleet export --cooldown 12 --out image
      venom-fleet export --cooldown 12 --out image --arithmetic fixed
      venom-fleet export --cooldown 12 --out filters --target gen3-filter
      venom-fleet export --cooldown 12 --dry-run --device xczu28dr
      venom-fleet export --cooldown 12 --out tonight --since yesterday
    """
    if out is None and not options["dry_run"]:
        raise click.UsageError("Give --out DIR, or --dry-run to plan only.")
    from ..fleet.deployment.export import export

    result = export(home, cooldown, out, **options)
    if as_json:
        return print_json(result)
    click.echo(f"Cooldown {result.cooldown} for {result.device}; channel order: {result.channel_order}.")
    for board in result.boards if result.target == "image" else ():
        _print_board(board, list_ranges=options["since"] is not None)
    if result.notes:
        click.echo("\n" + "\n".join(result.notes))
    if result.unfit:
        click.echo(f"\nCalibrated, but disabled on this board ({len(result.unfit):,}; --json lists all):")
        for resonator, cause in islice(result.unfit.items(), 10):
            click.echo(f"  {resonator}: {cause}.")
    if result.left_out:
        click.echo(f"\nCalibrated, but not in the channel map: {_counted(result.left_out)}.")
    if result.outlived:
        click.echo(
            f"\nFlagged or failed since their model was deployed, and exported with it: "
            f"{_counted(result.outlived)}. `venom-fleet mask` disables one."
        )
    if result.lossy:
        click.echo(f"\nThese lose too much in fixed point ({len(result.lossy):,}; --json lists all):")
        for resonator, loss in islice(result.lossy.items(), 10):
            click.echo(f"  {resonator} is {loss}.")
    elif result.arithmetic == "fixed" and result.folder:
        click.echo("\nEach enabled channel was tried against floating point, and none loses too much.")
    print_stale(result.stale)
    fits = "It fits. " * (result.arithmetic == "float")
    click.echo(f"\nWrote {out}." if result.folder else f"\n{fits}This was a dry run: nothing was written.")


def _counted(resonators: tuple[str, ...]) -> str:
    return f"{len(resonators):,} ({', '.join(resonators[:10])}{', ...' * (len(resonators) > 10)})"


def _print_core(cost: CoreCost, free: Resources) -> None:
    parts = {
        "weights": cost.weights,
        "constants": cost.constants,
        "state": cost.state,
        "buffers": cost.buffers,
    }
    print_table(
        ("the core", "BRAM36", "URAM", "DSP", "LUT"),
        [
            *((name, blocks.bram36, blocks.uram, "", "") for name, blocks in parts.items()),
            ("total", cost.bram36, cost.uram, cost.dsp, cost.lut),
            ("available", free.bram36, free.uram, free.dsp, free.lut),
        ],
    )


def _print_memories(board: ExportedBoard) -> None:
    budget = board.budget
    parts = {"weights": budget.weights, "constants": budget.constants, "recurrent state": budget.state}
    rows = [(name, blocks.bram36, blocks.uram) for name, blocks in parts.items()]
    rows.append(("total", sum(row[1] for row in rows), sum(row[2] for row in rows)))
    print_table(("", "BRAM36", "URAM"), [*rows, ("available", budget.free.bram36, budget.free.uram)])
    click.echo(
        f"Estimate: {budget.multiply_adds_per_s:.3g} multiply-adds per second with every channel busy, "
        f"or {budget.dsp:,.1f} of {budget.free.dsp:,} DSP slices at one per clock."
    )
    if budget.dsp > budget.free.dsp:
        click.echo("That is more than is free, so the firmware must run Tier 1 only after a trigger.")
    click.echo(
        f"Not counted: {budget.history_bram36:,} BRAM36, if the samples before each trigger are buffered."
    )
    if board.in_uram:
        click.echo(
            f"{board.in_uram:,} channels have their weights in URAM: run-time load only, from image.bin."
        )


def _print_board(board: ExportedBoard, list_ranges: bool) -> None:
    feedline = f" (feedline {board.feedline})" if board.feedline else ""
    own = f" ({board.full_weights:,} with full weights)" if board.layout == "shared" else ""
    click.echo(
        f"\n{board.name}{feedline}, {board.layout} layout: {board.enabled:,} enabled{own}, "
        f"{board.disabled:,} disabled, {board.unused:,} unused"
    )
    if board.budget.core:
        _print_core(board.budget.core, board.budget.free)
    elif not board.no_core:
        _print_memories(board)
    if board.no_core:
        click.echo(f"Software can run this image, but `gateware` will refuse it. {board.no_core}")
    if changes := board.changes:
        moved = " The memory map changed too." if changes.map_changed else ""
        click.echo(
            f"Since the earlier export: {changes.words:,} words in {len(changes.ranges):,} ranges.{moved}"
        )
        if list_ranges and changes.ranges:
            print_table(
                ("memory", "first word", "words", "word in image.bin"),
                [(part.memory, part.first_word, part.words, part.bin_word) for part in changes.ranges],
            )


@click.command()
@click.argument("folder", type=_PATH, metavar="DIR")
@json_option
def verify(folder: Path, as_json: bool) -> None:
    """Check an export's checksums, formats and golden vectors.

    It needs nothing but the folder.

    \b
    Example:
      venom-fleet verify image
    """
    from ..fleet.deployment.images import verify

    result = verify(folder)
    if as_json:
        return print_json(result)
    click.echo(
        f"{folder} is intact. Cooldown {result.cooldown}; boards: {result.boards}; enabled channels: "
        f"{result.channels:,}; files: {result.files:,}; golden vectors: {result.golden_vectors:,}."
    )
    if result.other_files:
        click.echo(f"Not part of the export, and not checked: {', '.join(result.other_files)}")


@click.command()
@click.option("--image", type=_PATH, required=True, metavar="DIR", help="From `export --arithmetic fixed`.")
@click.option(
    "--out", type=_PATH, required=True, metavar="DIR", help="A new or empty folder, or earlier gateware."
)
@_engines_option
@json_option
def gateware(image: Path, out: Path, engines: int | None, as_json: bool) -> None:
    """Write the Verilog of the core that runs a fixed-point image.

    Each board gets a folder with venom_core.v and the memory files that it starts from. It has been simulated
    and mapped with open tools, but has not met timing in Vivado or run on a board.

    \b
    Example:
      venom-fleet gateware --image fixed --out gateware
    """
    from ..fleet.deployment.gateware import write_cores
    from ..fleet.deployment.images import image_errors

    with image_errors():
        cores = write_cores(image, out, engines)
    if as_json:
        return print_json(cores)
    for core in cores:
        size = core.size
        click.echo(
            f"{core.board}: channels: {size.channels:,}; lanes: {size.lanes}; engines: {size.engines}. "
            f"At {size.clock_hz / 1e6:g} MHz it takes at most {core.photons_per_s:,.0f} photons a second."
        )
        _print_core(core.cost, core.free)
    click.echo(f"\nWrote {out}.")
