"""Rows from a detector whose losses are known, since they are made here."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from venom_fleet.model.flags import FLAG, PhotonFlag
from venom_fleet.model.measuring.meter import Meter
from venom_fleet.model.measuring.weights import Spacing, photon_weights

LINES_EV = (1.0, 1.4, 2.0)
SPACING = Spacing(before=400, after=200, dead=60)


def detected(time, energy_ev, rng, misshapen=0.0):
    """A dead time of 30, pile-up from 400 before to 200 after, and a range that ends at 2.3 eV."""
    first = np.flatnonzero(np.diff(time, prepend=-np.inf) > 30)
    summed, hides = np.add.reduceat(energy_ev, first), np.diff(first, append=len(time)) > 1
    gaps = np.diff(time[first], prepend=-np.inf, append=np.inf)
    crowded = (gaps[:-1] < 400) | (gaps[1:] < 200)
    measured = summed * rng.normal(1, np.where(crowded, 0.3, 0.03))
    flag = (
        PhotonFlag.PILE_UP * (crowded | hides)
        | PhotonFlag.OUT_OF_RANGE * (measured > 2.3)
        | PhotonFlag.SHAPE * ((summed == 2.0) & (rng.random(len(first)) < misshapen))
    )
    return measured, flag.astype(FLAG), time[first]


def weighed(energy_ev, flag, time):
    groups = np.array_split(np.arange(len(flag)), max(len(flag) // 1024, 1))
    return np.concatenate([photon_weights(energy_ev[g], flag[g], time[g], SPACING) for g in groups])


@pytest.mark.parametrize("gap", [20_000, 2000, 500])
@pytest.mark.parametrize(("beyond", "misshapen"), [((), 0), ((3.0, 3.0), 0), ((), 0.5)])
def test_the_weights_of_each_band_add_up_to_its_photons(gap, beyond, misshapen):
    rng = np.random.default_rng(0)
    true_ev = rng.choice(LINES_EV + beyond, 300_000)
    energy_ev, flag, time = detected(rng.exponential(gap, len(true_ev)).cumsum(), true_ev, rng, misshapen)
    weight = weighed(energy_ev, flag, time) * (flag == 0)
    found = np.histogram(energy_ev, [0, 1.2, 1.7, 9], weights=weight)[0]
    np.testing.assert_allclose(found, [np.sum(true_ev == line) for line in LINES_EV], rtol=0.02)


def test_a_source_that_flickers_has_the_right_flux_in_each_phase():
    """Both phases lie within one group of rows."""
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, 2e8, 300_000))
    time = time[(time % 5e5 < 2.5e5) | (rng.random(len(time)) < 0.3)]
    energy_ev, flag, listed = detected(time, np.ones(len(time)), rng)
    weight = weighed(energy_ev, flag, listed) * (flag == 0)
    found = np.bincount(listed % 5e5 < 2.5e5, weight)
    np.testing.assert_allclose(found, np.bincount(time % 5e5 < 2.5e5), rtol=0.04)


@pytest.mark.parametrize("hold_off", [0, 300, 1000])
def test_the_hold_off_of_a_trigger_that_took_records_is_made_up_for(hold_off):
    rng = np.random.default_rng(0)
    time = (hold_off + rng.exponential(1000, 50_000)).cumsum()
    spacing = Spacing(0, 0, 60).with_hold_off(time, 1000)
    weights = [
        photon_weights(np.ones(1000), np.zeros(1000, FLAG), t, spacing) for t in time.reshape(-1, 1000)
    ]
    assert np.sum(weights) == pytest.approx(time[-1] / 1000, rel=0.02)


@pytest.mark.parametrize("period", [100.0, 1000.0, 1500.0])
def test_evenly_spaced_photons_that_are_all_kept_weigh_one(period):
    time = period * np.arange(300)
    spacing = SPACING.with_hold_off(time, 1000)
    weight = photon_weights(np.resize(LINES_EV, 300), np.zeros(300, FLAG), time, spacing)
    np.testing.assert_allclose(weight, 1, atol=1e-6)


def test_without_times_pile_up_is_made_up_for_but_not_what_is_out_of_range():
    flag = np.resize([0, 0, PhotonFlag.OUT_OF_RANGE, PhotonFlag.PILE_UP], 1000).astype(FLAG)
    weight = photon_weights(np.where(flag == 0, 1.0, 3.0), flag, None, SPACING)
    assert weight[flag == 0].sum() == pytest.approx(1000 * 2 / 3, rel=0.002)


@pytest.mark.parametrize("cause", [PhotonFlag.OPERATING_POINT, PhotonFlag.PILE_UP | PhotonFlag.EMPTY])
def test_a_stretch_in_which_nothing_is_measured_is_not_made_up_for(cause):
    flag = np.resize([0, 0, 0, PhotonFlag.OPERATING_POINT], 1000).astype(FLAG)
    flag[400:900] = cause
    weight = photon_weights(np.ones(1000), flag, None, SPACING)
    np.testing.assert_array_equal(np.flatnonzero(weight == 0), range(399, 900))
    assert weight[flag == 0].sum() == pytest.approx(499, rel=0.002)


def test_one_kept_photon_does_not_stand_for_a_thousand():
    flag = np.full(1000, PhotonFlag.PILE_UP, FLAG)
    flag[400] = 0
    assert photon_weights(np.ones(1000), flag, None, SPACING).sum() == 1


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.floats(width=32), st.sampled_from([0, 0, 1, 2, 8, 9, 16, 32]), st.floats(-100, 2000)),
        max_size=30,
    ),
    st.booleans(),
)
def test_any_rows_get_finite_weights_of_at_least_one(rows, timed):
    energy_ev, flag, gaps = np.array(rows).reshape(-1, 3).T
    weight = photon_weights(energy_ev, flag.astype(FLAG), gaps.cumsum() if timed else None, SPACING)
    assert np.all((weight >= 1) & (weight <= 10 * len(rows)))
    assert np.all(weight[flag != 0] == 1)


def test_a_meter_s_weights_give_the_flux_of_bright_light_whatever_the_blocks(ptsi_array, ptsi_calibrated):
    """The third line is beyond the model's range, and the second is 700 nm, beyond its lasers."""
    stream = ptsi_array.resonator(0).light(4, 1500, [1.0, 1.77, 3.0])
    listed = []
    for blocks in (1, 37):
        meter = Meter.for_calibration(ptsi_calibrated)
        listed.append(
            np.concatenate([*map(meter.feed, np.array_split(stream.samples, blocks)), meter.finish()])
        )
    np.testing.assert_array_equal(listed[0]["weight"], listed[1]["weight"])
    kept = listed[0][listed[0]["flag"] == 0]
    found = np.histogram(kept["energy_ev"], [0, 1.4, 9], weights=kept["weight"])[0]
    assert len(kept) < 0.55 * np.sum(stream.energy_ev < 2)
    # Counting leaves an error of 2% in each.
    np.testing.assert_allclose(found, [np.sum(stream.energy_ev == line) for line in (1.0, 1.77)], rtol=0.06)
