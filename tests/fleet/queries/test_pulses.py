import numpy as np
import pytest
from tiny_array import DEAD, LIVE
from venom_fleet import FleetError, held_out_spectrum, mean_pulses, stored_pulses
from venom_fleet.model.simulation import PTSI


def test_stored_pulses_are_the_files_records_also_of_a_flagged_resonator(home, tiny_runs):
    stored, file = stored_pulses(home, DEAD), f"feedline1/{DEAD}_808nm.npz"
    chosen = np.char.endswith(stored.file, file)
    np.testing.assert_array_equal(stored.traces[chosen], np.load(tiny_runs.parent / file)["traces"])
    np.testing.assert_allclose(stored.energy_ev[chosen], PTSI.lines_ev[-1])
    with pytest.raises(FleetError, match="has no model"):
        mean_pulses(home, DEAD)


def test_mean_pulses_match_the_stored_ones_and_rise_at_time_0(home):
    stored = stored_pulses(home, LIVE[0])
    for line_ev, pulse in mean_pulses(home, LIVE[0]).groupby("line_ev"):
        samples = stored.trigger_index + np.rint(pulse.time_s * stored.sample_rate_hz).astype(int)
        median = np.median(stored.traces[np.isclose(stored.energy_ev, line_ev)], axis=0)[samples]
        height = np.linalg.norm(median - median[0], axis=1).max()
        assert np.median(np.linalg.norm(pulse[["i", "q"]] - median, axis=1)) < 0.05 * height
        rise = np.linalg.norm(pulse[["i", "q"]] - median[0], axis=1) > height / 2
        assert abs(pulse.time_s[rise].iloc[0]) < 2e-6


def test_the_held_out_spectrum_has_a_peak_at_each_line(home):
    lines = held_out_spectrum(home, LIVE[0]).groupby("line_ev")
    centres_ev = [np.average(line.energy_ev, weights=line.pulses) for _, line in lines]
    np.testing.assert_allclose(centres_ev, PTSI.lines_ev, rtol=0.06)
    assert lines.pulses.sum().between(5, 30).all()
