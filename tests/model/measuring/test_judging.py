"""Records that are not as the calibration's were get a flag, and their file a cause."""

import re
from dataclasses import replace

import numpy as np
import pytest
from mishaps import as_complex, as_traces
from venom_fleet.fleet.registry.pyfunc import EnergyModel
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.measuring.judging import UNCHECKED
from venom_fleet.model.measuring.meter import measure_records
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PTSI, SimulatedArray

ARRAY, LINE_EV, SAMPLES = SimulatedArray(PTSI), PTSI.lines_ev[-1], 800
TRIGGER = PTSI.trigger_index(SAMPLES)


@pytest.fixture(scope="module")
def model():
    recipe = FAST.with_settings({"training": {"pulses": 30_000, "escalate": False}})
    return calibrate(ARRAY.resonator(1).laser_runs(300, samples=SAMPLES), recipe)


def sky(index=1, energy_ev=LINE_EV, count=300):
    resonator = ARRAY.resonator(index).in_run(0, seed=7)
    return as_complex(resonator.records(np.broadcast_to(energy_ev, count), samples=SAMPLES).traces)


def measured(model, z, trigger_index=None):
    return measure_records(model.estimator, [as_traces(z)], trigger_index)


def unfollowing(model):
    """As an image holds it, or an earlier release stored it."""
    return replace(model, estimator=replace(model.estimator, operating_point=None))


def test_healthy_photons_keep_flag_0_between_the_lines_too(model):
    z = sky(energy_ev=np.linspace(1.0, 1.5, 3000), count=3000)
    for found in (measured(model, z), measured(unfollowing(model), z)):
        assert found.notes == ()
        assert np.mean(found.prediction.flag & (PhotonFlag.OPERATING_POINT | PhotonFlag.SHAPE) != 0) < 0.01


CHANGES = {
    # On this resonator a small turn about the origin looks much like a drift of the tone.
    "rotated": (lambda z: z * np.exp(0.1j), "has changed|has rotated"),
    "slightly rotated": (lambda z: z * np.exp(-0.04j), "has changed|plane"),
    "twisted": (lambda z: z[:, :200].mean() + (z - z[:, :200].mean()) * np.exp(0.05j), "has changed|plane"),
    "rescaled": (lambda z: z * 0.89, "gain has changed since the calibration: by a factor of 0.8[89]"),
    "slightly rescaled": (lambda z: z * 0.96, "has changed|small change of gain"),
    "quarter turn": (lambda z: z * 1j, "plane has rotated since the calibration: by .1.57"),
    "doubled": (lambda z: z * 2, "gain has changed"),
    "swapped": (lambda z: 1j * z.conj(), "I and Q are swapped"),
    "another resonator": (lambda z: sky(index=2), "another resonator"),
    "half the rate": (
        lambda z: np.c_[z[:, :TRIGGER], z[:, TRIGGER::2], z[:, : TRIGGER - 20], z[:, :60]],
        "sample rate",
    ),
    "dropped": (lambda z: np.c_[z[:, : TRIGGER + 20], z[:, TRIGGER + 40 :], z[:, :20]], "dropped samples"),
    "step": (
        lambda z: z + 400 * (np.arange(SAMPLES) > TRIGGER + 30),
        "step in the baseline|has changed since the calibration[.]",
    ),
}
CORRECTED = ["rotated", "slightly rotated", "twisted", "rescaled", "slightly rescaled"]


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_file_has_no_photon_of_flag_0_and_its_cause_is_named(model, change):
    alter, words = CHANGES[change]
    for each in [unfollowing(model), model][: 1 + (change not in CORRECTED)]:
        found = measured(each, alter(sky()))
        assert found.prediction.flag.all()
        assert re.search(words, found.notes[-1])


@pytest.mark.parametrize("change", CORRECTED)
def test_a_small_change_is_undone_where_the_model_follows(model, change):
    found, usual = (measured(model, z).prediction for z in (CHANGES[change][0](sky()), sky()))
    assert np.mean(found.flag == 0) > 0.97
    assert found.energy_ev.mean() == pytest.approx(usual.energy_ev.mean(), rel=0.015)


@pytest.mark.parametrize(
    "change", ["rotated", "rescaled", "swapped", "another resonator", "half the rate", "dropped", "step"]
)
def test_each_record_alone_shows_a_gross_change_as_it_must_in_firmware(model, change):
    assert np.mean(model.estimator.predict(as_traces(CHANGES[change][0](sky()))).flag != 0) > 0.7


def test_a_decibel_shows_in_a_file_of_ten_short_records():
    recipe = FAST.with_settings({"training": {"pulses": 12_000, "escalate": False}})
    model = unfollowing(calibrate(ARRAY.resonator(0).laser_runs(60, samples=400), recipe))
    z = as_complex(ARRAY.resonator(0).in_run(0, seed=7).records(np.full(1000, 1.25), samples=400).traces)

    def caught(gain):
        files = [measured(model, part) for part in np.split(gain * z, 100)]
        return sum(file.prediction.flag.all() and bool(file.notes) for file in files)

    assert caught(1) == 0 and min(caught(0.89), caught(1.12)) >= 95


def test_a_change_in_mid_file_flags_what_follows_however_the_file_is_cut(model):
    z = sky(count=3072)
    z[2048:] *= 0.8
    whole, traces = measured(model, z), as_traces(z)
    assert whole.prediction.flag[2048:].all()
    assert np.mean(whole.prediction.flag[:2048] == 0) > 0.97
    assert "1,024 of these records" in whole.notes[0]
    pieces = measure_records(model.estimator, np.array_split(traces, 7))
    np.testing.assert_array_equal(pieces.prediction.flag, whole.prediction.flag)


@pytest.mark.parametrize(
    ("late", "declared"), [(8, True), (8, False), (1, True), (-2, False), (-20, True), (60, False)]
)
def test_any_shift_is_realigned(model, late, declared):
    z = sky()
    found = measured(model, np.roll(z, late, axis=1), TRIGGER + late if declared else None)
    assert [f"{late:+d} samples" in note for note in found.notes] == [True]
    np.testing.assert_allclose(found.prediction.energy_ev, measured(model, z).prediction.energy_ev, rtol=0.01)


def test_a_single_record_follows_its_declared_trigger(model):
    z = sky()[:1]
    found = measured(model, np.roll(z, 8, axis=1), TRIGGER + 8).prediction
    assert found.energy_ev == pytest.approx(measured(model, z).prediction.energy_ev)


def test_a_model_without_checks_says_so_and_still_realigns(model):
    older, z = replace(model.estimator, checks=None, operating_point=None), sky()
    found = measure_records(older, [as_traces(np.roll(z, 8, axis=1))], TRIGGER + 8)
    assert found.notes[0] == UNCHECKED
    assert found.prediction.energy_ev.mean() == pytest.approx(LINE_EV, rel=0.015)


def test_mlflows_model_flags_and_tells_too(model):
    table = EnergyModel(model.estimator).predict(sky() * 0.8)
    assert table.flag.all()
    assert "gain has changed" in table.attrs["notes"][0]


def test_real_records_with_an_earlier_photon_are_flagged_and_not_refused(real_data):
    folder = real_data / "optical-tes"
    traces = [np.load(folder / f"{n}_photons.npz")["traces"][..., None] for n in range(4)]
    run = np.repeat([1, 2, 3], 500)
    recipe = FAST.with_settings({"training": {"pulses": 20_000, "escalate": False}})
    estimator = calibrate(Pulses(np.concatenate(traces[1:]), 0.8 * run, run, 1e6), recipe).estimator
    found = measure_records(estimator, [np.load(folder / "early_photon.npz")["traces"][..., None]])
    assert len(found.prediction.flag) == 162
    assert np.mean(found.prediction.flag != 0) > 0.75
    assert "reversed" not in "".join(measure_records(estimator, traces[:1]).notes)
