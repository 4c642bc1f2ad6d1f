"""A slip in one run is mended and told, left out, or flagged by name. Healthy runs are left alone."""

from dataclasses import replace
from functools import partial

import mishaps
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from venom_fleet.model.calibration.run_review import Review, run_heights
from venom_fleet.model.calibration.selection import select
from venom_fleet.model.measuring.verdicts import Limits
from venom_fleet.model.outcome import Flagged, Reason
from venom_fleet.model.pulses import HC_EV_NM, Pulses
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import INHF, PTSI, SimulatedArray

RESONATOR = SimulatedArray(PTSI).resonator(1)


@pytest.fixture(scope="module")
def clean():
    return RESONATOR.laser_runs(300, samples=640)


def fresh_errors(selection):
    """Of the generator's reference, which the network learns: bias and relative width at each line."""
    generator, found = selection.fit_generator(FAST), []
    for line_ev in PTSI.lines_ev:
        traces = RESONATOR.records(np.full(400, line_ev), seed=5, samples=640).traces
        energies = generator.reference(selection.front_end.apply(traces).samples)[0] / line_ev
        found.append((energies.mean() - 1, energies.std()))
    return np.array(found).T


@pytest.mark.parametrize(
    ("slip", "run", "size", "reason", "name", "words"),
    [
        (mishaps.wrong_label, 0, np.log(1310 / 1130), Reason.WRONG_LINE, "1130 nm", "near 13"),
        (mishaps.wrong_label, 0, np.log(1310 / 1550), Reason.WRONG_LINE, "1550 nm", "near 13"),
        (mishaps.wrong_label, 2, np.log(980 / 1064), Reason.WRONG_LINE, "1064 nm", "near 9"),
        (mishaps.other_laser, 0, 1, Reason.WRONG_LINE, "1310 nm", "holds 1120 nm photons"),
        (mishaps.response, 4, 0.1, Reason.WRONG_LINE, "808 nm", "does not fit its wavelength"),
        (mishaps.gain, 0, np.log(0.8), Reason.RUNS_DIFFER, "1310 nm", "gain has changed"),
        (mishaps.rotation, 4, 0.3, Reason.RUNS_DIFFER, "808 nm", "has rotated"),
        (mishaps.swapped, 4, 1, Reason.RUNS_DIFFER, "808 nm", "are swapped"),
        (mishaps.sample_rate, 1, 0.25, Reason.RUNS_DIFFER, "1120 nm", "decays differently"),
        (mishaps.noise_triggers, 0, 1, Reason.DARK_RUN, "1310 nm", "laser was off"),
        (mishaps.second_population, 2, 0.2, Reason.MIXED_LINE, "980 nm", "too wide"),
        (partial(mishaps.second_population, share=0.45), 3, 0.5, Reason.MIXED_LINE, "920 nm", "two popul"),
    ],
)
def test_a_wrong_run_is_left_out_and_named_with_its_cause(clean, slip, run, size, reason, name, words):
    pulses = replace(slip(clean, RESONATOR, run, size), sources=tuple("abcde"))
    flagged = Review.of(pulses, FAST, Limits()).verdict.flagged()
    assert (flagged.reason, flagged.run) == (reason, name)
    assert words in flagged.detail and flagged.detail.endswith(f"({'abcde'[run]})")

    selection = select(pulses, FAST)
    assert selection.left_out == (name,) and run not in {*selection.train.run, *selection.uncut_held_out.run}
    [note] = selection.notes
    assert words in note and "left out" in note and ("reach only" in note) == (run in (0, 4))
    assert np.abs(np.delete(fresh_errors(selection)[0], run)).max() < 0.015


def test_among_three_lines_a_wrong_one_is_flagged_without_a_name_and_may_be_accepted(clean):
    pulses = mishaps.wrong_label(clean.select(clean.run % 2 == 0), RESONATOR, 2, -0.1)
    flagged = select(pulses, FAST)
    assert (flagged.reason, flagged.run) == (Reason.WRONG_LINE, None) and flagged.detail.startswith("one of")
    accepted = select(pulses, FAST, accept=True)
    assert accepted.notes == (f"it was accepted although {flagged.detail}",) and accepted.scale_error > 0.03
    assert not isinstance(select(pulses, FAST, limits=Limits(error_widths=4)), Flagged)


def test_two_wrong_runs_of_five_are_flagged(clean):
    pulses = mishaps.noise_triggers(mishaps.gain(clean, RESONATOR, 3, 0.3), RESONATOR, 0, 1)
    assert select(pulses, FAST).reason == Reason.DARK_RUN


def test_the_heights_of_a_wrong_run_show_its_miss(clean):
    runs = run_heights(mishaps.response(clean, RESONATOR, 2, 0.08), FAST)
    assert max(runs, key=lambda run: abs(run.sigmas)).name == "980 nm"
    assert runs[2].miss == pytest.approx(np.expm1(0.08), abs=0.015) and runs[2].height > runs[2].expected
    assert np.median(runs[2].heights) == pytest.approx(runs[2].height, rel=0.01)


def test_a_baseline_jump_that_two_runs_share_is_laid_at_both(clean):
    for run in (0, 1):
        clean = mishaps.changed(clean, run, lambda z: z + 8000)
    [note] = select(clean, FAST).notes
    assert note.startswith("the set-up for 1310 nm and 1120 nm differs")


def test_bright_lasers_are_pile_up_and_no_second_population():
    resonator, runs = SimulatedArray(INHF).resonator(1), []
    for run, line_ev in enumerate(lines_ev := INHF.lines_ev[::3]):
        stream = resonator.in_run(run).light(0.25, 900, [line_ev])
        starts = np.rint(stream.arrival_s * INHF.sample_rate_hz).astype(int) - 511
        starts = starts[(starts > 0) & (starts < len(stream.samples) - 2048)]
        runs.append(stream.samples[starts[:, None] + np.arange(2048)])
    run = np.repeat(np.arange(len(runs)), list(map(len, runs)))
    [note] = select(Pulses(np.concatenate(runs), lines_ev[run], run, INHF.sample_rate_hz, 512), FAST).notes
    assert "pile-up" in note


def test_with_two_lines_a_gain_still_shows_and_the_rest_is_owned_up_to(clean):
    two = clean.select(np.isin(clean.run, [0, 4]))
    assert "only two lines" in select(two, FAST).notes[0]
    assert select(mishaps.gain(two, RESONATOR, 0, np.log(0.8)), FAST).reason == Reason.RUNS_DIFFER


@pytest.mark.parametrize(
    ("slip", "runs", "size", "words"),
    [
        (mishaps.late, (0, 1), 15, "late, and was realigned: by 15 samples"),
        (mishaps.late, (0, 1), 5, "late, and was realigned: by 5 samples"),
        (mishaps.late, (4,), -1, "early, and was realigned: by 1 sample"),
        (mishaps.gain, (0,), np.log(0.89), "gain has changed in the 1310 nm run, and that was corrected"),
        (mishaps.noise_triggers, (0,), 0.6, "noise triggers, which were dropped"),
        (mishaps.second_population, (1,), 0.6, "second population, which was dropped"),
    ],
)
def test_what_is_mended_is_told_and_gives_the_clean_energies(clean, slip, runs, size, words):
    pulses = clean
    for run in runs:
        pulses = slip(pulses, RESONATOR, run, size)
    selection, usual = select(pulses, FAST), select(clean, FAST)
    assert [words in note for note in selection.notes] == [True] * len(runs)
    bias, width = fresh_errors(selection)
    assert np.abs(bias).max() < 0.015
    # A run that has lost most of its records moves the scale's slope a little, near its own line.
    ratio = width / fresh_errors(usual)[1]
    assert ratio.mean() == pytest.approx(1, abs=0.04) and np.abs(ratio - 1).max() < 0.08
    reported, honest = (
        each.held_out.score(lambda traces, each=each: each.optimal_filter.predict(traces)[0])
        for each in (selection, usual)
    )
    assert reported.r == pytest.approx(honest.r, rel=0.1)


def test_the_time_walk_of_a_threshold_is_left_in():
    resonator = SimulatedArray(INHF).resonator(1)
    pulses = resonator.laser_runs(80, samples=1200)
    for run, line_ev in enumerate(INHF.lines_ev):
        fraction = -3 / line_ev

        def walked(z, fraction=fraction):
            ramp = np.exp(-2j * np.pi * np.fft.fftfreq(z.shape[1]) * fraction)
            return np.fft.ifft(np.fft.fft(z) * ramp)

        pulses = mishaps.changed(pulses, run, walked)
    selection = select(pulses, FAST)
    assert selection.notes == ()
    assert selection.onsets[1] - selection.onsets[0] > 1.5


@pytest.mark.parametrize("index", range(8))
def test_healthy_resonators_pass_without_a_word_even_off_resonance_and_with_true_wavelengths(index):
    resonator = SimulatedArray(PTSI, seed=3).resonator(index).drifted(detuning=0.15 * (index - 4))
    pulses = resonator.laser_runs(150, samples=400)
    # Lasers sold as 808, 920 and 1120 nm, as they were later measured.
    measured = HC_EV_NM / np.array([1310, 1110, 978.6, 916.8, 813.7])
    selection = select(replace(pulses, energy_ev=measured[pulses.run]), FAST)
    assert not isinstance(selection, Flagged), selection
    assert selection.notes == ()


SLIPS = [mishaps.wrong_label, mishaps.gain, mishaps.rotation, mishaps.swapped, mishaps.second_population]


@pytest.mark.filterwarnings("error")
@given(
    st.lists(st.tuples(st.sampled_from(SLIPS), st.integers(0, 4), st.floats(-3, 3)), max_size=4),
    st.permutations(range(5)),
    st.sampled_from([12, 40]),
)
def test_no_heap_of_slips_is_a_fault_and_labels_out_of_order_never_pass(slips, order, count):
    pulses = RESONATOR.laser_runs(count, samples=200)
    pulses = replace(pulses, energy_ev=PTSI.lines_ev[list(order)][pulses.run])
    if abs(np.subtract(order, range(5))).max() > 1:
        assert isinstance(select(pulses, FAST), Flagged)
    for slip, run, size in slips:
        pulses = slip(pulses, RESONATOR, run, size)
    outcome = select(pulses, FAST)
    assert outcome.detail if isinstance(outcome, Flagged) else len(outcome.train.lines_ev) > 1
