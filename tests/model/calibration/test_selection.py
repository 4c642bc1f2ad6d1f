from dataclasses import replace

import numpy as np
import pytest
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.outcome import Reason
from venom_fleet.model.recipe import FAST, PAPER
from venom_fleet.model.simulation.resonator import Health


@pytest.fixture(scope="module")
def resonator(ptsi_array):
    return ptsi_array.resonator(2)


@pytest.fixture(scope="module")
def pulses(resonator):
    return resonator.laser_runs(80, samples=700)


def clipped(pulses):
    centred = pulses.traces - np.median(pulses.traces[:, :50], axis=(0, 1))
    limit = 0.5 * np.abs(centred.mean(axis=0)).max()
    return replace(pulses, traces=centred.clip(-limit, limit))


SPOILERS = {
    "no records": (Reason.NO_PULSES, lambda p: p.select(np.arange(0))),
    "constant records": (Reason.NO_PULSES, lambda p: replace(p, traces=np.zeros_like(p.traces))),
    "no energies": (Reason.NO_LABELS, lambda p: replace(p, energy_ev=p.energy_ev * np.nan)),
    "one line": (Reason.ONE_LINE, lambda p: p.select(p.run == 1)),
    "two pulses of a second line": (Reason.ONE_LINE, lambda p: p.select(np.arange(82))),
    "forty pulses": (Reason.TOO_FEW_PULSES, lambda p: p.select(np.arange(0, 400, 10))),
    "all masked": (Reason.TOO_FEW_PULSES, lambda p: replace(p, mask=np.zeros(400, bool))),
    "labels reversed": (Reason.NON_MONOTONIC, lambda p: replace(p, energy_ev=p.energy_ev[::-1])),
    "two runs swapped": (
        Reason.NON_MONOTONIC,
        lambda p: replace(p, energy_ev=p.lines_ev[[0, 3, 2, 1, 4]][p.run]),
    ),
    "one laser under two names": (
        Reason.LINES_NOT_SEPARATED,
        lambda p: replace(p.select(p.run == 1), energy_ev=np.tile([1.0, 1.5], 40)),
    ),
    "clipped": (Reason.SATURATED, clipped),
    "ten samples": (Reason.UNUSABLE_RECORDS, lambda p: replace(p, traces=p.traces[:, 135:145])),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_unusable_data_gets_its_own_verdict(pulses, name):
    reason, spoil = SPOILERS[name]
    assert select(spoil(pulses), FAST).reason is reason


@pytest.mark.parametrize(("index", "samples"), [(2, 1280), (5, 500), (39, 500), (73, 500), (94, 300)])
def test_dead_and_hot_pixels_are_flagged(ptsi_array, index, samples):
    dead, hot = (
        replace(ptsi_array.resonator(index), health=health).laser_runs(80, samples=samples)
        for health in (Health.DEAD, Health.HOT)
    )
    assert select(dead, FAST).reason is Reason.NO_PULSES
    assert select(hot, FAST).reason is Reason.PILE_UP


def test_a_geometry_of_another_sample_rate_is_refused(pulses):
    geometry = replace(select(pulses, FAST).front_end.geometry, sample_rate_hz=1e6)
    assert "sampled at 2e+06 Hz" in select(pulses, FAST, geometry).detail


def test_the_trigger_is_found_without_a_hint(pulses):
    found = select(replace(pulses, trigger_index=None), FAST).front_end.trigger_index
    assert found == pytest.approx(pulses.trigger_index, abs=2)


def test_a_stamp_with_eight_samples_before_the_trigger_is_enough(resonator):
    selection = select(resonator.laser_runs(80, samples=127, trigger_index=8), FAST)
    assert selection.front_end.geometry.before <= 8
    assert len(selection.train) > 300


def test_the_papers_cut_trims_training_but_not_the_deciding_figure(resonator):
    pulses = resonator.laser_runs(400, contaminated=False)
    train, held_out = pulses.split(PAPER.validation_fraction)
    selection = select(pulses, PAPER)
    assert len(selection.train) / len(train) == pytest.approx(0.954, abs=0.02)
    assert len(selection.held_out.traces) / len(held_out) > 0.98
    assert selection.held_out.core.mean() < 0.98


def numbers(pulses, fraction):
    return set(replace(pulses, traces=np.arange(len(pulses))).split(fraction)[1].traces.tolist())


def test_each_line_is_split_in_proportion(pulses):
    counts = np.unique(pulses.split(0.15)[1].energy_ev, return_counts=True)[1]
    np.testing.assert_allclose(counts, 12, atol=1)


@pytest.mark.parametrize("earlier", [320, 350], ids=["a further run", "a run that grew"])
def test_new_data_moves_no_record_across_the_split(pulses, earlier):
    assert numbers(pulses.select(np.arange(earlier)), 0.15) == numbers(pulses, 0.15) & set(range(earlier))


def test_a_larger_fraction_holds_out_a_superset(pulses):
    assert numbers(pulses, 0.15) < numbers(pulses, 0.3)
