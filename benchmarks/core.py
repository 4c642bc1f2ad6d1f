"""A full board's core: its Verilog against the integer model in Verilator, and its size in Yosys.

The detectors are simulated, and sampled at no more than MKIDGen3's 1 MS/s. A few models on one backbone fill
the channels in turn, each channel with its own noise and photons. The run has steady light, and then what a
night may bring: a cosmic ray on every channel, input at full scale, too much light, and two reloads.
"""

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from venom_fleet.firmware_export.board import Assignment, Deployed, common_format
from venom_fleet.firmware_export.fixed.core import Register
from venom_fleet.firmware_export.fixed.photons import FixedChannel
from venom_fleet.firmware_export.gateware.simulator import Simulator
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.quantising.board import build_fixed_board
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.firmware_export.writer import write_export
from venom_fleet.fleet.deployment.gateware import write_cores
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray

from tests.core_trials import Trial

from .count_rate import DECAY_S, adapted, backbone
from .expected import sure
from .netlist import synthesise

RATE_HZ = 530  # on each channel: a board then lists a little over a million photons a second
MOST_DROPPED, MOST_BUDGET_ERROR, MOST_LUT_DEPTH = 0.001, 0.05, 7
MODELS, DISABLED_EVERY, FULL_WEIGHTS_EVERY = 4, 97, 61
WORDS_READ = 2000  # of the image, during the steady light


class Board:
    def __init__(self, preset: str, lone: bool, channels: int) -> None:
        kind = PRESETS[preset].rich
        kind = replace(kind, sample_rate_hz=min(kind.sample_rate_hz, 1e6))
        recipe = FAST.with_settings({} if lone else {"count_rate_hz": 0.2 / DECAY_S[preset]})
        self.channels, self.resonators = channels, [SimulatedArray(kind).resonator(k) for k in range(MODELS)]
        runs = [resonator.laser_runs(200) for resonator in self.resonators]
        geometry, weights = backbone(runs, recipe)
        models = [adapted(pulses, recipe, geometry, weights)[0] for pulses in runs]
        later = [resonator.laser_runs(150) for resonator in self.resonators]
        models += [adapted(pulses, recipe, geometry, weights)[0] for pulses in later]
        for pulses in runs[0], later[0]:
            selection = sure(select(pulses, recipe, geometry))
            models.append(sure(calibrate(selection, recipe, start=models[0].weights)))
        self.deployed = [Deployed(m.estimator, m.pulse_summary.mean_records, None, None) for m in models]
        self.rng = np.random.default_rng(0)

    def image(self, renewed: range = range(0), retrained: bool = False) -> tuple:
        """The `renewed` channels have a later calibration. If `retrained`, so have the full weights."""
        assignments = {}
        for channel in range(self.channels):
            model = self.deployed[channel % MODELS + MODELS * (channel in renewed)]
            if channel % (MODELS * FULL_WEIGHTS_EVERY) == 0:
                model = self.deployed[2 * MODELS + retrained]
            enabled = (channel + (channel in renewed)) % DISABLED_EVERY != 5
            assignments[channel] = Assignment(str(channel), model if enabled else None, "disabled")
        format_ = sure(common_format(assignments.values(), Layout.SHARED))
        image, golden, lossy = build_fixed_board("board0", None, assignments, format_, FirmwareSettings())
        assert not lossy, lossy
        channels = {each.channel: image.model(each.channel) for each in image.board.enabled}
        return (
            image,
            golden,
            {k: each.integers for k, each in channels.items() if isinstance(each, FixedChannel)},
        )

    def light(self, samples: int, rate_hz: float, flash: int | None = None) -> np.ndarray:
        """(samples, channels, 2). Every channel has a photon at sample `flash`."""
        counts = np.empty((samples, self.channels, 2), np.int16)
        for channel in range(self.channels):
            resonator = self.resonators[channel % MODELS]
            duration_s = samples / resonator.preset.sample_rate_hz
            arrival = self.rng.uniform(0, 1, self.rng.poisson(rate_hz * duration_s))
            arrival = np.sort(np.r_[arrival, [] if flash is None else flash / samples]) * duration_s
            energy_ev = self.rng.choice(resonator.preset.lines_ev, len(arrival))
            counts[:, channel] = resonator.stream(
                duration_s, arrival, energy_ev, int(self.rng.integers(1 << 30))
            ).samples
        return counts


def simulate(board: Board, first: tuple, folder: Path, photons: int) -> dict[str, bool]:
    image, _, models = first
    plan, rate_hz = image.core.plan, image.board.geometry.sample_rate_hz
    began, frame = time.perf_counter(), plan.frame_clocks + 1
    with Simulator(plan, folder, (folder / "venom_core.v").read_text()) as simulator:
        trial, steady = Trial(simulator, models), round(photons / (RATE_HZ * len(models)) * rate_hz)
        addresses, words = board.rng.choice(image.core.writes(), WORDS_READ).T
        simulator.ask_for(addresses.tolist())
        trial.feed(board.light(steady, RATE_HZ))
        read_back = simulator.words()
        out, dropped = trial.photons, simulator.read(Register.DROPPED_OVERLOAD)
        listed_hz = (len(out) + dropped) / (steady * frame) * plan.size.clock_hz
        latency_us = (
            (out["clock"] - (out["sample"] * frame + out["channel"] // plan.size.beat))
            / plan.size.clock_hz
            * 1e6
        )
        print(
            f"steady light, {steady * frame:,} clocks at {plan.size.clock_hz / 1e6:g} MHz: "
            f"{listed_hz:,.0f} photons a second, {len(out):,} given out, {dropped} dropped. "
            f"From the trigger's sample to the output: median {np.median(latency_us):.1f} µs, "
            f"99.9% within {np.quantile(latency_us, 0.999):.1f}, at most "
            f"{latency_us.max():.1f}. ({time.perf_counter() - began:.0f} s)",
            flush=True,
        )

        def phase(name: str, before: tuple[int, int]) -> tuple[int, int]:
            now = len(trial.photons), simulator.read(Register.DROPPED_OVERLOAD)
            print(
                f"{name}: {now[0] - before[0]:,} given out, {now[1] - before[1]:,} dropped in overload",
                flush=True,
            )
            return now

        length = plan.geometry.before + plan.geometry.after
        trial.feed(board.light(length, RATE_HZ, flash=length // 4))
        so_far = phase("a photon on every channel at once", (len(out), dropped))
        wild = board.light(length, RATE_HZ)
        wild[100:300, ::37] = board.rng.choice([-32768, 32767], wild[100:300, ::37].shape)
        wild[100:150, 1::37] = -32768
        trial.feed(wild)
        so_far = phase("input at full scale on some channels", so_far)
        trial.feed(np.concatenate([board.light(2 * length, 5 * RATE_HZ), board.light(length, 0)]))
        so_far = phase("five times the light", so_far)

        for name, (new, _, new_models) in (
            ("a tenth of the channels", board.image(range(board.channels // 10))),
            ("a set of weights", board.image(range(board.channels // 10), retrained=True)),
        ):
            writes = new.core.writes(image.core)
            trial.reload(writes, new_models, board.light(3 * length + len(writes) * 12 // frame, RATE_HZ))
            image = new
            so_far = phase(f"reloading {name}, {len(writes):,} words", so_far)
        registers = trial.finish()
        tally = trial.tally()
    print(", ".join(f"{register.name.lower()} {value:,}" for register, value in registers.items()))
    print(
        f"equal {tally.equal:,}, wrong {tally.wrong}, missing {tally.missing:,}, reloaded {tally.in_reload}"
    )
    flags = np.asarray(tally.rows)["flag"]
    print("flags:", {flag.name: int(np.sum(flags & flag != 0)) for flag in PhotonFlag})
    return {
        "bit for bit": tally.wrong == 0 and tally.equal >= photons,
        "every drop counted": tally.missing == registers[Register.DROPPED_OVERLOAD]
        and tally.equal == registers[Register.PHOTONS],
        "the image read back": len(read_back) > 0 and np.array_equal(read_back, words[: len(read_back)]),
        "a million photons a second": listed_hz >= 1e6 * board.channels / 2048
        and dropped < MOST_DROPPED * len(out),
    }


def map_to_chip(image, folder: Path) -> dict[str, bool]:  # noqa: ANN001
    netlist, cost, free, met = synthesise(folder), image.board.budget.core, image.board.budget.free, {}
    print("         Yosys   budget     free  share")
    for name in ("bram36", "uram", "dsp", "lut"):
        found, expected, there = (getattr(each, name) for each in (netlist, cost, free))
        print(f"{name:7}{found:7,g}{expected:9,}{there:9,}{found / there:7.0%}")
        met |= {
            f"{name} fits": found <= there,
            f"{name} as budgeted": abs(expected - found) <= MOST_BUDGET_ERROR * found,
        }
    print(
        f"{netlist.flip_flops:,} flip-flops. Between registers, at most {netlist.deepest_luts} LUTs, "
        f"{netlist.deepest_carry_bits} bits of carry chain, and {netlist.deepest_dsps} DSP"
    )
    return met | {"depth of logic": netlist.deepest_luts <= MOST_LUT_DEPTH}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=list(PRESETS), default="ptsi")
    parser.add_argument("--lone", action="store_true", help="models trained without a count rate")
    parser.add_argument("--channels", type=int, default=2048)
    parser.add_argument(
        "--photons", type=int, default=104_000, help="of steady light; 0 to leave out Verilator"
    )
    parser.add_argument("--no-yosys", action="store_true")
    options = parser.parse_args()
    board, met = Board(options.preset, options.lone, options.channels), {}
    began = time.process_time()
    first = image, golden, _ = board.image()
    print(f"{image.core.plan.size}; the image took {time.process_time() - began:.0f} CPU s", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_export(folder / "image", [(image, golden)], array="", cooldown=1, device="", channel_order="")
        write_cores(folder / "image", folder / "gateware")
        if options.photons:
            met |= simulate(board, first, folder / "gateware" / "board0", options.photons)
        if not options.no_yosys:
            met |= map_to_chip(image, folder / "gateware" / "board0")
    misses = [name for name, passed in met.items() if not passed]
    print("missed: " + (", ".join(misses) or "none"))
    sys.exit(bool(misses))


if __name__ == "__main__":
    main()
