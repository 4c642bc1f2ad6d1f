"""Runs that wander are brought to one smooth response, and the error that is left is stated truly."""

from dataclasses import replace

import mishaps
import numpy as np
import pytest
from venom_fleet.model.calibration.run_gains import RunHeight, learn_wander, response
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.measuring.follower import Follower
from venom_fleet.model.measuring.verdicts import Limits
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import INHF, PTSI, SimulatedArray

RESONATOR = SimulatedArray(PTSI).resonator(1)


def heights(lines_ev, gains, rng, error=0.002):
    """Of a detector that saturates simply, with one run for each gain."""
    seen_ev = lines_ev * np.exp(gains + rng.normal(0, error, len(lines_ev)))
    return [
        RunHeight(f"{ev}", "", run, ev, np.empty(0), height, 0.85 * error * height, 0.04, True, 0.0)
        for run, (ev, height) in enumerate(zip(lines_ev, seen_ev / (1 + 0.15 * seen_ev), strict=True))
    ]


@pytest.mark.parametrize(("preset", "share"), [(PTSI, 0.75), (INHF, 0.7)])
def test_the_stated_error_is_the_true_one_and_less_than_the_wander(preset, share):
    rng, left, stated = np.random.default_rng(0), [], []
    for gains in rng.normal(0, 0.01, (150, len(preset.lines_ev))):
        found = response(heights(preset.lines_ev, gains, rng)).offsets(0.01, 0.06, known=True)
        left.append(gains - found.mean)
        stated.append(found.error)
    left, stated = (np.sqrt(np.mean(np.square(each))) for each in (left, stated))
    assert left < share * 0.01 and stated == pytest.approx(left, rel=0.2)


@pytest.mark.parametrize(
    ("own", "slip", "low", "high"), [(0, 0, 0, 0.004), (0.02, 0, 0.017, 0.026), (0, 0.15, 0, 0.006)]
)
def test_an_array_tells_its_wander_and_a_wrong_label_is_none(own, slip, low, high):
    rng = np.random.default_rng(1)
    gains = rng.normal(0, own, (16, 5)) + slip * (np.arange(5) == 2)
    resonators = [heights(PTSI.lines_ev, each, rng) for each in gains]
    assert low < learn_wander(resonators, Limits()) < high
    assert learn_wander(resonators[:2], Limits()) is None


def test_wandering_runs_give_the_energies_and_widths_of_steady_ones():
    """These gains are at right angles to every straight line, so all of them can be taken out."""
    steady = pulses = RESONATOR.laser_runs(300, samples=640)
    for run, (gain, turn) in enumerate(
        zip([0.006, -0.012, 0.015, -0.015, 0.005], [0, 0.02, -0.03, 0.03, 0], strict=True)
    ):
        pulses = mishaps.response(pulses, RESONATOR, run, gain)
        pulses = mishaps.changed(
            pulses, run, lambda z, t=turn: z + (z - z[:, :100].mean()) * np.expm1(1j * t)
        )
    energies_ev = np.linspace(1.0, 1.5, 6)
    fresh = RESONATOR.records(np.repeat(energies_ev, 200), seed=5, samples=640).traces
    found = []
    for selection in (select(steady, FAST), select(pulses, FAST)):
        assert all("was corrected" in note for note in selection.notes)
        front_end = selection.front_end
        parts = Follower(selection.operating_point, True).records(
            fresh, front_end.baseline, front_end.trigger_index
        )
        windows = front_end.apply(np.concatenate([part.samples for part in parts])).samples
        found.append(selection.fit_generator(FAST).reference(windows)[0].reshape(6, -1))
    assert found[1].mean(axis=1) == pytest.approx(found[0].mean(axis=1), rel=0.008)
    assert found[1].std(axis=1) == pytest.approx(found[0].std(axis=1), rel=0.04)
    assert 0.005 < selection.scale_error < 0.012


def test_two_runs_of_one_line_are_not_wider_than_one():
    resonator = SimulatedArray(INHF).resonator(1)
    pulses = resonator.laser_runs(120, samples=1200)
    again = resonator.drifted(gain=1.025).in_run(20).records(np.full(120, INHF.lines_ev[8]), samples=1200)
    both = replace(
        pulses,
        traces=np.concatenate([pulses.traces, again.traces]),
        energy_ev=np.r_[pulses.energy_ev, again.energy_ev],
        run=np.r_[pulses.run, np.full(120, 10)],
    )
    selection = select(both, FAST)
    first, second = (selection.filter_ev[selection.train.run == run] for run in (8, 10))
    assert second.mean() == pytest.approx(first.mean(), rel=0.005)


def test_mixed_runs_are_brought_together_or_flagged_if_far_apart():
    def mixed(gain):
        runs = [
            each.laser_runs(60, seed, samples=400)
            for seed, each in enumerate((RESONATOR, RESONATOR.drifted(gain)))
        ]
        traces, energy_ev = (
            np.concatenate([getattr(run, name) for run in runs]) for name in ("traces", "energy_ev")
        )
        return select(replace(runs[0], traces=traces, energy_ev=energy_ev, run=np.repeat([0, 1], 300)), FAST)

    near = mixed(1.03)
    first, second = ((near.filter_ev / near.train.energy_ev)[near.train.run == run].mean() for run in (0, 1))
    assert second == pytest.approx(first, rel=0.01)
    assert mixed(1.15).detail.startswith("the mixed runs differ")


def test_one_run_of_a_sharp_detector_is_not_charged_with_the_usual_wander():
    rng, sample, energy_ev = np.random.default_rng(0), np.arange(400) - 150, np.repeat([500.0, 700, 900], 100)
    pulse = np.exp(-sample.clip(0) / 40) * (sample >= 0)
    traces = energy_ev[:, None] * pulse + rng.normal(0, 2, (300, 400))
    traces += rng.normal(0, 8, (300, 1)) * np.sin(sample / 50)  # a hum that only a filter rejects
    selection = select(Pulses(traces[..., None], energy_ev, np.zeros(300, int), 1e5, 150), FAST)
    assert 0 < selection.scale_error < 1.5 * np.std(selection.filter_ev / selection.train.energy_ev) < 0.005
