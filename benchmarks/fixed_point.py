"""The resolving power and the lines of a fixed-point image, over those of the W8A32 image of the same models.

Both get the same fresh simulated photons, so the ratios are far more exact than either R. Each line is given
1% low and 1% high, for the slope. In a stream each arithmetic keeps the photons that it gives flag 0.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from venom_fleet.firmware_export.board import Assignment, BoardImage, Deployed, build_board, common_format
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.quantising.board import build_fixed_board
from venom_fleet.firmware_export.records import ChannelModel
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray, Stream

from .count_rate import DECAY_S, FOUND_WITHIN, STEPS, adapted, backbone
from .expected import sure
from .fresh_photons import FreshPhotons
from .nist_events import labelled_pulses

LEAST_MEDIAN, LEAST, MOST_MOVED = 0.995, 0.99, 0.001
LOAD = 0.4  # rate × decay time


def in_records(fresh: FreshPhotons, model: ChannelModel) -> tuple[np.ndarray, np.ndarray, float]:
    """Each line's R and bias, and the share with flag 0."""
    flags = []

    def energies(traces: np.ndarray) -> np.ndarray:
        rows = np.concatenate(list(model.meter().recording([traces])))
        flags.append(rows["flag"][rows["primary"]])
        return rows["energy_ev"][rows["primary"]]

    truth = fresh.measure(energies)
    return truth.r, truth.bias, float(np.mean(np.concatenate(flags) == 0))


def in_streams(pair: list[Stream], lines_ev: np.ndarray, models: list[ChannelModel]) -> list[tuple]:
    """The same for each model. R and bias are of the photons that both keep; a stray counts as 4σ off."""
    answers = np.full((len(models), len(pair), len(pair[0].arrival_s)), np.nan)
    for model, own in zip(models, answers, strict=True):
        for stream, side in zip(pair, own, strict=True):
            meter, arrival = (
                model.meter(),
                stream.arrival_s * model.estimator.front_end.geometry.sample_rate_hz,
            )
            rows = np.concatenate([meter.feed(stream.samples), meter.finish()])
            nearest = np.searchsorted((arrival[1:] + arrival[:-1]) / 2, rows["arrival"])
            real = (np.abs(rows["arrival"] - arrival[nearest]) < FOUND_WITHIN) & (rows["flag"] == 0)
            reach = 4 * rows["sigma_ev"]
            held = rows["energy_ev"].clip(
                stream.energy_ev[nearest] - reach, stream.energy_ev[nearest] + reach
            )
            side[nearest[real]] = held[real]
    common, found = np.isfinite(answers).all(axis=(0, 1)), []
    for own in answers:
        sides = [own[:, common & np.isclose(pair[0].energy_ev, STEPS[0] * line_ev)] for line_ev in lines_ev]
        r = [np.diff(side, axis=0).mean() / np.sqrt(side.var(axis=1).mean()) for side in sides]
        found.append(
            (np.array(r), np.array([side.mean() for side in sides]) / lines_ev - 1, np.isfinite(own).mean())
        )
    return found


def both_images(models: list[Calibrated], settings: FirmwareSettings) -> tuple[BoardImage, BoardImage]:
    assignments = {
        k: Assignment(str(k), Deployed(each.estimator, each.pulse_summary.mean_records, None, None))
        for k, each in enumerate(models)
    }
    board = "board0", None, assignments, sure(common_format(assignments.values(), Layout.SHARED)), settings
    return build_board(*board), build_fixed_board(*board)[0]


def measure(preset: str, resonators: int, photons: int) -> dict[str, list[tuple]]:
    array, decay_s, found = SimulatedArray(PRESETS[preset].rich), DECAY_S[preset], {}
    lines_ev, runs = array.preset.lines_ev, [array.resonator(k).laser_runs(300) for k in range(resonators)]
    for kind, recipe in (
        ("lone pulses", FAST),
        ("a count rate", FAST.with_settings({"count_rate_hz": LOAD / decay_s})),
    ):
        shared = backbone(runs[:4], recipe)
        images = both_images([adapted(pulses, recipe, *shared)[0] for pulses in runs], FirmwareSettings())
        for k, channel in enumerate(images[1].board.enabled):
            resonator, models = array.resonator(k), [image.model(k) for image in images]
            fresh = FreshPhotons(resonator, lines_ev, photons // 2 // len(lines_ev))
            cases = {"lone": [in_records(fresh, model) for model in models]}
            if recipe.count_rate_hz:
                light = photons * decay_s / LOAD, LOAD / decay_s
                cases["crowded"] = in_streams(
                    [resonator.light(*light, step * lines_ev, 7) for step in STEPS], lines_ev, models
                )
            for case, ((r, bias, kept), (fixed_r, fixed_bias, fixed_kept)) in cases.items():
                row = (
                    np.mean(fixed_r / r),
                    np.abs(fixed_bias - bias).max(),
                    fixed_kept / kept,
                    channel.line_moved,
                )
                found.setdefault(f"{preset}, for {kind}, {case}", []).append(row)
    return found


def on_real_pulses(folder: Path) -> None:
    """The sensor's converter is unsigned, so its counts are halved."""
    pulses, traces = (
        labelled_pulses(folder / "first" / "manifest.csv"),
        np.load(folder / "test" / "pulses.npz")["traces"],
    )
    for kind, rate_hz in ("lone pulses", None), ("a count rate", 30):
        model = sure(calibrate(pulses, FAST.with_settings({"count_rate_hz": rate_hz})))
        meters = (
            image.model(0).meter() for image in both_images([model], FirmwareSettings(counts_per_unit=0.5))
        )
        listed = (np.concatenate(list(meter.recording([np.atleast_3d(traces)]))) for meter in meters)
        exact, rounded = (rows[rows["primary"]] for rows in listed)
        good = (exact["flag"] | rounded["flag"]) == 0
        change, sigma = (rounded["energy_ev"] - exact["energy_ev"])[good], np.median(exact["sigma_ev"][good])
        print(
            f"real pulses, for {kind}: energies differ by {change.mean():+.3f} eV, with a scatter of "
            f"{change.std():.2f} eV where σ is {sigma:.1f} eV; "
            f"{np.mean(exact['flag'] != rounded['flag']):.2%} of {len(exact):,} flags differ"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(PRESETS), action="append")
    parser.add_argument("--resonators", type=int, default=6)
    parser.add_argument("--photons", type=int, default=4000, help="of each resonator, in each case")
    parser.add_argument("--real", type=Path, metavar="FOLDER", help="as for nist_events; measures only that")
    options, missed = parser.parse_args(), False
    if options.real:
        return on_real_pulses(options.real)
    print(f"{'':34}R: median   worst   line moved  by export's test  kept, worst")
    for preset in options.preset or PRESETS:
        for case, rows in measure(preset, options.resonators, options.photons).items():
            r, moved, kept, foreseen = np.array(rows).T
            print(
                f"{case:34}{np.median(r):9.4f}{r.min():8.4f}{moved.max():13.3%}{foreseen.max():18.3%}{kept.min():13.4f}",
                flush=True,
            )
            missed |= np.median(r) < LEAST_MEDIAN or r.min() < LEAST or moved.max() > MOST_MOVED
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
