"""The exported filters on a bit-true model of a stock Gen3 board, from simulated captures to photon tables.

    python -m benchmarks.stock_board

Targets: every line within 1%; R at least that of the best zero-sum taps from a plain solve; and a photon
record costs at most a twentieth of a photon measured from samples, in bounded memory.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import venom_fleet as vf
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits
from venom_fleet.cli.printing import print_table
from venom_fleet.firmware_export.listing import Listing
from venom_fleet.firmware_export.stock.boards import GEN3
from venom_fleet.firmware_export.stock.fitting import StockFilter
from venom_fleet.firmware_export.stock.folder import FilterChannel, FilterFolder, encoded, verify_filters
from venom_fleet.model.simulation import PTSI

from tests import stock_board as board

LINES_EV = PTSI.lines_ev
TAPS = 30
SPACING_S = 5e-4


def resolving_power(lines: Sequence[np.ndarray]) -> float:
    """From each line's readings in any unit, corrected for the slope."""
    slope = np.polynomial.Polynomial.fit(LINES_EV, [line.mean() for line in lines], 2).deriv()(LINES_EV)
    return float(np.mean(LINES_EV * np.abs(slope) / [2.355 * line.std() for line in lines]))


def windows(iq: np.ndarray, arrival_s: np.ndarray, before: int, after: int) -> np.ndarray:
    return board.phase(iq)[np.rint(arrival_s * 1e6).astype(int)[:, None] + np.arange(-before, after)]


def lowest(records: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return (sliding_window_view(records.astype(float), TAPS, axis=1) @ taps[::-1]).min(axis=1)


def plain_taps(folder: Path, column: int, photons: int) -> list[np.ndarray]:
    """The zero-sum taps for the mean pulse in the dark's noise, and for the slope in the pulses' own scatter.

    Both are solved at every place of the pulse, and the one that does best on the lasers is kept.
    """
    lines = []
    for run, nm in enumerate(PTSI.wavelengths_nm):
        iq = board.low_pass(np.load(folder / f"{nm}nm.npy", mmap_mode="r")[:, column])
        lines.insert(0, windows(iq, board.arrivals_s(photons, run, board.spacing_s(PTSI)), 40, 50))
    dark = board.phase(board.low_pass(np.load(folder / "dark.npy")[:, column]))
    noise, found = np.cov(sliding_window_view(dark, TAPS)[::3].T), ([], [])
    for first in range(12, 40):
        parts = [line[:, first : first + TAPS] for line in lines]
        means = np.array([part.mean(axis=0) for part in parts])
        scatter = np.mean([np.cov(part.T) for part in parts], axis=0)
        problems = (noise, means.mean(axis=0)), (scatter, np.polyfit(LINES_EV, means, 1)[0])
        for taps, (covariance, signal) in zip(found, problems, strict=True):
            free, level = np.linalg.solve(covariance, np.c_[signal, np.ones(TAPS)]).T
            taps.append((level * free.sum() / level.sum() - free)[::-1])
    return [
        max(each, key=lambda taps: resolving_power([lowest(line, taps) for line in lines])) for each in found
    ]


def on_board(iq: np.ndarray, fitted: StockFilter) -> tuple[np.ndarray, np.ndarray]:
    """Each photon's sample and height."""
    filtered = board.matched_filter(board.phase(iq), fitted.taps)
    if not fitted.taps.sum():
        samples, values = board.trigger(filtered, -fitted.threshold, fitted.holdoff)
        return samples, -values
    samples, values, baseline = board.less_baseline(filtered, -fitted.threshold, fitted.holdoff)
    return samples, baseline - values


def quality(
    home: vf.Home, folder: Path, channels: dict[str, board.Channel], args: argparse.Namespace
) -> bool:
    exports = [FilterFolder.open(folder / name).filters("board0") for name in ("filters", "free")]
    rows = []
    for column, (name, channel) in enumerate(channels.items()):
        fresh = [channel.laser(each, args.fresh, 100 + line, SPACING_S) for line, each in enumerate(LINES_EV)]
        fresh = [(board.low_pass(ddciq), arrival_s) for ddciq, arrival_s in fresh]
        powers, worst, records = [], 0.0, 0
        for fitted in (export[column] for export in exports):
            energies = [fitted.curve.energy(on_board(iq, fitted)[1]) for iq, _ in fresh]
            powers.append(resolving_power([each[each > 0.5] for each in energies]))
            worst = max(
                worst,
                *(
                    abs(each[each > 0.5].mean() / line - 1)
                    for each, line in zip(energies, LINES_EV, strict=True)
                ),
            )
            records += sum(map(len, energies))
        cut = [windows(iq, arrival_s, 40, 50) for iq, arrival_s in fresh]
        # A curve bends the readings, so the plain taps are compared with our own in heights.
        tried = [exports[0][column].taps, *([] if args.stamps else plain_taps(folder, column, args.photons))]
        own, *plain = (resolving_power([lowest(line, taps) for line in cut]) for taps in tried)
        network = []
        for iq, _ in fresh:
            np.savez(folder / "fresh.npz", stream=iq, sample_rate_hz=1e6)
            photons = vf.predict(home, folder / "fresh.npz", name, estimator="venom")
            network.append(photons.energy_ev[photons.flag == 0])
        r = resolving_power(network)
        over_plain = own / max(plain) if plain else np.nan
        per_photon = records / (2 * len(LINES_EV) * args.fresh)
        stated = (vf.status(home, 1).resonators[column].stock_r or np.nan) / powers[0]
        rows.append((*powers, r, r / powers[0], r / powers[1], over_plain, 100 * worst, per_photon, stated))
    table = np.array(rows)
    names = (
        "R, zero-sum taps",
        "R, baseline removed",
        "R, network",
        "network / zero-sum",
        "network / baseline removed",
    )
    names += "zero-sum / plain solve", "worst line, %", "records a photon", "stated / true stock R"
    errors = table.std(axis=0) / np.sqrt(max(len(table) - 1, 1))
    figures = zip(table.mean(axis=0), errors, table.min(axis=0), table.max(axis=0), strict=True)
    print_table(
        ("", "mean", "±", "least", "most"),
        [(name, *(f"{x:.4f}" for x in row)) for name, row in zip(names, figures, strict=True)],
    )
    return bool(table[:, 6].max() < 1 and not table[:, 5].mean() + errors[5] < 1)


def observed(
    home: vf.Home, folder: Path, rows: list[str], image: Path | None, out: str = "out.parquet"
) -> tuple[float, int]:
    """The CPU time that `observe` takes, and the number of photons that it lists."""
    (folder / "sky.csv").write_text("\n".join(["resonator,file,channel", *rows]))
    began = time.process_time()
    result = vf.observe(home, folder / "sky.csv", 1, folder / out, image=image)
    return time.process_time() - began, result.photons


def counts(home: vf.Home, folder: Path, channels: dict[str, board.Channel], seconds: float) -> None:
    """The weighted counts of the lowest and the highest line, over the true ones."""
    filters, rows = FilterFolder.open(folder / "filters").filters("board0"), []
    for rate_hz in (500, 2500):
        parts, true = [], np.zeros(2)
        for column, channel in enumerate(channels.values()):
            light = channel.resonator.light(seconds, rate_hz, LINES_EV[[0, -1]], seed=3)
            samples, heights = on_board(board.low_pass(channel.ddciq(light.samples)), filters[column])
            parts.append(np.stack([samples, np.full(len(samples), column), -heights]))
            true += np.unique(light.energy_ev, return_counts=True)[1]
        columns = np.concatenate(parts, axis=1)
        np.save(folder / "photons.npy", board.pack_64(*columns[:, columns[0].argsort()]))
        observed(home, folder, [f"{name},photons.npy," for name in channels], folder / "filters")
        kept = pd.read_parquet(folder / "out.parquet").query("flag == 0")
        bands = [kept[(kept.energy_ev / line - 1).abs() < 0.2] for line in LINES_EV[[0, -1]]]
        shares = [f"{band.weight.sum() / count:.3f}" for band, count in zip(bands, true, strict=True)]
        shifts = [
            100 * (band.energy_ev.mean() / line - 1)
            for band, line in zip(bands, LINES_EV[[0, -1]], strict=True)
        ]
        rows.append((rate_hz, int(true.sum()), 100 * len(kept) / true.sum(), *shares, *shifts))
    print_table(
        ("photons/s", "photons", "kept %", "low counts", "high counts", "low bias %", "high bias %"), rows
    )


def full_board(folder: Path, fitted: StockFilter, channels: int) -> Path:
    """An export that has one filter on every channel."""
    listed = [FilterChannel(channel=index, resonator=str(index)) for index in range(channels)]
    boards = [{"name": "board0", "enabled": channels, "channels": [each.model_dump() for each in listed]}]
    listing = Listing(
        target=GEN3.target, array="full", cooldown=1, channel_order="", settings={}, boards=boards
    )
    files = {"board0/gen3.npz": encoded(GEN3, listed, dict.fromkeys(range(channels), fitted))}
    listing.write(folder, files, verify_filters)
    return folder


def cost(home: vf.Home, folder: Path, channels: dict[str, board.Channel], args: argparse.Namespace) -> bool:
    """Each cost is the difference between a long file's and a short one's, which leaves out the start-up."""

    def each_us(short: tuple[float, int], long: tuple[float, int]) -> float:
        return 1e6 * (long[0] - short[0]) / (long[1] - short[1])

    (name, channel), sample_us = next(iter(channels.items())), []
    fitted, heights = FilterFolder.open(folder / "filters").filters("board0")[0], np.empty(0)
    for rate_hz in (500, 2500):
        light = channel.resonator.light(args.seconds, rate_hz, LINES_EV, seed=4)
        iq, runs = board.low_pass(channel.ddciq(light.samples)), []
        for repeats in (1, 1, 9):
            np.savez(folder / "stream.npz", stream=np.tile(iq, (repeats, 1)), sample_rate_hz=1e6)
            runs.append(observed(home, folder, [f"{name},stream.npz,"], None))
        sample_us, heights = [*sample_us, each_us(*runs[1:])], on_board(iq, fitted)[1]

    image, rng = full_board(folder / "full", fitted, args.channels), np.random.default_rng(0)
    rows, runs, peaks_mb = [f"{index},photons.npy," for index in range(args.channels)], [], []
    for records in (args.channels, args.records, 3 * args.records):  # The first only warms up.
        time_us = rng.exponential(2000 / args.channels, records).cumsum().astype(np.int64)
        values = -rng.choice(heights, records)
        np.save(
            folder / "photons.npy", board.pack_64(time_us, rng.integers(args.channels, size=records), values)
        )
        del time_us, values
        runs.append(observed(home, folder, rows, image))
        if args.memory:
            tracemalloc.start()
            observed(home, folder, rows, image)
            peaks_mb.append(round(tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
    record_us, peaks_mb = each_us(*runs[1:]), peaks_mb[1:]
    print(f"A record of one of {args.channels:,} channels takes {record_us:.2f} µs of CPU time, to Parquet.")
    for rate_hz, cost_us in zip((500, 2500), sample_us, strict=True):
        print(f"A photon from samples at {rate_hz:,} a second takes {cost_us / record_us:.0f} times as long.")
    if peaks_mb:
        print(f"The peak of memory is {peaks_mb[0]} MB, and {peaks_mb[1]} MB for three times the records.")
    return sample_us[0] >= 20 * record_us and (not peaks_mb or peaks_mb[1] < 1.3 * peaks_mb[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--resonators", type=int, default=8)
    parser.add_argument("--photons", type=int, default=300, help="of each laser, to calibrate on")
    parser.add_argument("--fresh", type=int, default=1500, help="of each laser, to judge by")
    parser.add_argument("--seconds", type=float, default=2.0, help="of each stream of light")
    parser.add_argument(
        "--records", type=int, default=2_200_000, help="in the shorter file; 0 skips the costs"
    )
    parser.add_argument("--stamps", action="store_true", help="calibrate on stamps, and not on captures")
    parser.add_argument("--rich", action="store_true", help="with slow tails and an unbalanced mixer")
    parser.add_argument("--moving", action="store_true", help="each laser's loop is off by 1%% of its radius")
    parser.add_argument("--channels", type=int, default=2048, help="of the file of records")
    parser.add_argument("--memory", action="store_true", help="also trace the memory, which is slow")
    args = parser.parse_args()
    preset = PTSI.rich if args.rich else PTSI
    channels = {str(10000 + index): board.Channel.tuned(index, preset) for index in range(args.resonators)}
    with (
        tempfile.TemporaryDirectory() as name,
        threadpool_limits(1),
        vf.Home.open(Path(name, "home")) as home,
    ):
        folder = Path(name)
        vf.ingest(
            home, board.write_lasers(folder, channels, args.photons, args.stamps, moving=args.moving), 1
        )
        vf.recalibrate(home, 1, readout="gen3")
        lost = {row.id: row.detail for row in vf.status(home, 1).resonators if row.calibration_id is None}
        lost |= vf.export(home, 1, folder / "filters", target="gen3-filter").unfit
        lost |= vf.export(home, 1, folder / "free", target="gen3-filter", baseline_removed=True).unfit
        if lost:
            raise SystemExit(f"A target is missed, since healthy resonators have no filter: {lost}")
        met = quality(home, folder, channels, args)
        counts(home, folder, channels, args.seconds)
        met &= not args.records or cost(home, folder, channels, args)
    print("The targets are met." if met else "A target is missed.")


if __name__ == "__main__":
    main()
