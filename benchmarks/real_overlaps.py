"""What the front end for crowded data, and a network trained for it, make of real pulses that overlap.

NIST's six-line run takes a whole calibration. Its labels are model-labelled, and it is trained on the even
records and tested on the odd. NIST's older file has unknown lines and SRON's streams have one, so neither can
fix an energy scale: the tail response is fitted to their commonest pulse, which is then the unit of energy.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from venom_fleet.fleet.readers.channels import open_channels
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.model.calibration.calibrate import Calibrated, calibrate
from venom_fleet.model.calibration.count_rate import measure_edge, with_tails
from venom_fleet.model.crowding.corrections import BaselineCorrection
from venom_fleet.model.crowding.stream import Found, RecordLayout, TailStream
from venom_fleet.model.crowding.tails import Tails
from venom_fleet.model.crowding.training import SceneSet
from venom_fleet.model.flags import CONTAMINATED
from venom_fleet.model.front_end.geometry import Geometry, measure_timing
from venom_fleet.model.front_end.screen import Screen
from venom_fleet.model.front_end.windows import FrontEnd
from venom_fleet.model.labelling.fitted_trigger import find_pulses
from venom_fleet.model.measuring.meter import EstimatorName, Meter
from venom_fleet.model.network.backend import evaluate
from venom_fleet.model.outcome import Flagged
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST, Recipe
from venom_fleet.model.robust import median_and_sigma
from venom_fleet.model.training.fitting import fit_network

from .expected import sure

LOAD = 0.2  # rate × decay time that each is trained for
SRON_CUT = (700, 900)  # samples before and from a pulse


def recipe_for(pulses: Pulses) -> Recipe:
    rate_hz = LOAD * pulses.sample_rate_hz / sure(measure_edge(pulses)).decay_samples
    return FAST.with_settings({"count_rate_hz": rate_hz})


def read(file: Path) -> tuple[np.ndarray, float, int | None]:
    [channel] = open_channels(file, [Request()])
    if isinstance(channel, Exception):
        raise channel
    samples = np.concatenate(list(channel.blocks()))
    return samples, sure(channel.sample_rate_hz), getattr(channel, "trigger_index", None)


class OneLine:
    """A network for the commonest pulse of some records."""

    def __init__(self, traces: np.ndarray, rate_hz: float, trigger_index: int) -> None:
        ones = np.ones(len(traces))
        pulses = Pulses(traces, ones, ones, rate_hz, trigger_index)
        if (timing := measure_timing(pulses)) is None:
            raise ValueError(f"the mean of its {len(traces)} pulses is too noisy to time")
        recipe = recipe_for(pulses).with_settings({"training": {"escalate": False}})
        edge = sure(measure_edge(pulses))
        lengths = Geometry.for_timings([replace(timing, decay_samples=edge.decay_samples)], recipe.front_end)
        geometry = with_tails(lengths, [edge])
        tails = sure(geometry.tails)
        front_end = FrontEnd.fit(traces, geometry, timing.trigger_index, "canonical")
        windows = front_end.apply(traces)
        screen, area = Screen.fit(windows, ones, front_end), windows.samples[..., 0].sum(axis=1)
        centre, sigma = median_and_sigma(area)
        lone = pulses.select(
            (screen.flags(windows, front_end) & CONTAMINATED == 0) & (np.abs(area - centre) < 3 * sigma)
        )
        variance_limit = (screen.baseline_rms_limit / abs(front_end.gain)) ** 2
        self.scenes = scenes = SceneSet(lone, RecordLayout.of(front_end), tails, variance_limit, recipe)
        self._weights = fit_network(scenes, recipe, None, lambda _: False).weights.rounded()
        correction = scenes.correction(evaluate(self._weights, scenes.fixed.found.windows))
        self._tails = Tails(
            scenes.front_end, scenes.screen, scenes.timing, correction, BaselineCorrection(0, 0, 0, 0, 0)
        )
        self._unit = 1.0
        self._unit, width = median_and_sigma(self.measure(scenes.lone)[0])
        print(
            f"  fitted to {len(lone)} lone pulses, with a decay of {tails.decay_samples:.0f} "
            f"samples and a scatter of {width / self._unit:.2%}"
        )

    def measure(self, found: Found) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        outputs, flag = self._tails.corrected(evaluate(self._weights, found.windows), found.edges)
        unit = self.scenes.unit
        energy, sigma = (
            unit.centre_ev + unit.scale_ev * outputs[:, 0],
            unit.scale_ev * np.exp(outputs[:, 1] / 2),
        )
        return energy / self._unit, sigma / self._unit, flag

    def tell(self, found: Found) -> None:
        energy, sigma, flag = self.measure(found)
        edges, geometry = found.edges, self.scenes.front_end.geometry
        followed = np.r_[np.diff(edges["record"]) == 0, False] & (
            edges["after"] < geometry.window - geometry.lead
        )
        overlapping = followed | (edges["tail"] > 0.02)
        print(f"  {len(edges)} photons, {np.sum(flag == 0)} with flag 0; {overlapping.sum()} overlap another")
        for k in np.flatnonzero(overlapping)[:12]:
            print(
                f"    record {edges['record'][k]}, sample {edges['sample'][k]}, "
                f"on a tail of {edges['tail'][k]:.2f}, "
                f"{edges['after'][k]} boxes: {energy[k]:.4f} ± {sigma[k]:.4f}, flag {flag[k]}"
            )


def six_lines(folder: Path) -> None:
    run = np.load(folder / "chan1_pulses.npz")
    traces, energy_ev = run["traces"].reshape(*run["traces"].shape[:2], 1), run["energy_ev"]
    pulses = Pulses(
        traces, energy_ev, np.zeros(len(traces)), float(run["sample_rate_hz"]), int(run["trigger_index"])
    )
    even, odd = (pulses.select(np.arange(first, len(pulses), 2)) for first in (0, 1))
    crowded = calibrate(even, recipe_for(even))
    print("NIST's six lines")
    cases: tuple[tuple[str, Calibrated | Flagged, EstimatorName], ...] = (
        ("for lone pulses", calibrate(even, FAST), "venom"),
        ("for a count rate", crowded, "venom"),
        ("multi-pulse fit", crowded, "multi-pulse"),
        ("optimal filter", crowded, "optimal-filter"),
    )
    for title, model, name in cases:
        rows = np.concatenate(list(Meter.for_calibration(sure(model), name).recording([odd.traces])))
        own, labelled = rows[rows["primary"]], np.isfinite(odd.energy_ev)
        errors = np.abs(own["energy_ev"] - odd.energy_ev)[labelled]
        spread = np.median(np.random.default_rng(0).choice(errors, (1000, len(errors))), axis=1).std()
        print(
            f"  {title:17} median error {np.median(errors):.2f} ± {spread:.2f} eV; flag 0 on "
            f"{np.sum(own['flag'][labelled] == 0)} of {labelled.sum()}; "
            f"{np.sum(~rows['primary'])} further photons"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds nist-tes and sron-mkid")
    data = parser.parse_args().data

    print("NIST's regress_chan1.ljh")
    traces, rate_hz, trigger_index = read(data / "nist-tes" / "regress_chan1.ljh")
    model = OneLine(traces, rate_hz, sure(trigger_index))
    model.tell(model.scenes.found_in(traces))

    for name, others in (("laser_on", ["laser_off"]), ("infrared", [])):
        print(f"SRON's {name}")
        stream, rate_hz, _ = read(next((data / "sron-mkid" / name).glob("*.bin")))
        onsets, (before, after) = (
            find_pulses(lambda stream=stream: iter([stream]), len(stream), rate_hz).onsets,
            SRON_CUT,
        )
        onsets = onsets[(onsets >= before) & (onsets + after <= len(stream))]
        try:
            model = OneLine(stream[onsets[:, None] + np.arange(-before, after)], rate_hz, before)
        except ValueError as error:
            print(f"  refused: {error}")
            continue
        model.tell(TailStream(model.scenes.front_end, 2).feed(stream))
        for other in others:
            print(f"SRON's {other}, with that model")
            model.tell(
                TailStream(model.scenes.front_end, 2).feed(
                    read(next((data / "sron-mkid" / other).glob("*.bin")))[0]
                )
            )
    six_lines(data / "nist-tes")


if __name__ == "__main__":
    main()
