"""Mixed runs of real detectors."""

import numpy as np
import pytest
from venom_fleet.model.labelling.assignment import label_heights
from venom_fleet.model.labelling.heights import HeightFilters


def test_an_ion_trap_s_tungsten_lines_put_the_unlisted_ones_at_their_energies(real_data):
    """Records rebuilt from five measured coefficients each. Ni-like tungsten has lines at these energies."""
    listed_ev, unlisted_ev = [1562.9, 1764.6, 2112.2, 2878.2], [1629.8, 1728.4, 2179.7, 2384.2, 2816.1]
    events = np.load(real_data / "nist-ebit" / "events.npz")
    traces = (events["tungsten"] @ events["basis"].T).astype(np.float32)[..., np.newaxis]
    traces += 22 * np.random.default_rng(0).standard_normal(traces.shape, np.float32)
    result = label_heights(HeightFilters.fit(traces[::3], None).heights(traces), listed_ev)
    peaks = result.spectrum.peaks
    scale = np.polynomial.Polynomial.fit([peak.height for peak in peaks if peak.line_ev], listed_ev, 2)
    found_ev = scale(np.array([peak.height for peak in peaks if peak.pulses > 80]))
    assert np.abs(found_ev[:, np.newaxis] - unlisted_ev).min(axis=0).max() < 2
    assert all(100 < np.sum(result.energy_ev == line) < 500 for line in listed_ev)


@pytest.mark.parametrize("counts", [(500, 500, 500, 500), (0, 250, 250, 250), (500, 500, 250, 90)])
def test_photon_numbers_are_those_of_the_authors_clusters(real_data, counts):
    runs = [np.load(real_data / "optical-tes" / f"{number}_photons.npz")["traces"] for number in range(4)]
    traces = np.concatenate([run[:count] for run, count in zip(runs, counts, strict=True)])[..., np.newaxis]
    result = label_heights(HeightFilters.fit(traces, None).heights(traces), [1, 2, 3])
    numbers = np.repeat(range(4), counts)
    assert result.separation > 4.2
    assert np.mean(result.energy_ev[numbers > 0] == numbers[numbers > 0]) > 0.95
    assert np.mean(np.abs(result.energy_ev - numbers) > 0) < 0.01
