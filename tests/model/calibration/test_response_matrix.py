import numpy as np
import pytest
from venom_fleet.model.calibration.response_matrix import response_matrix
from venom_fleet.model.measuring.meter import Meter


@pytest.mark.parametrize(
    ("name", "energy_ev"), [("venom", 0.85), ("venom", 1.18), ("venom", 1.77), ("optimal-filter", 1.18)]
)
def test_a_row_is_the_spectrum_of_new_photons(ptsi_array, ptsi_calibrated, name, energy_ev):
    """Between the lasers, and beyond them on both sides."""
    traces = ptsi_array.resonator(0).records(np.full(1000, energy_ev), seed=round(100 * energy_ev)).traces
    [rows] = Meter.for_calibration(ptsi_calibrated, name).recording([traces])
    kept_ev, edges_ev = rows["energy_ev"][rows["flag"] == 0], np.linspace(0, 3, 601)
    [row] = response_matrix(ptsi_calibrated, energy_ev + np.array([-1e-4, 1e-4]), edges_ev, name)
    centres_ev = (edges_ev[1:] + edges_ev[:-1]) / 2
    mean_ev = np.average(centres_ev, weights=row)
    assert row.sum() == pytest.approx(1, abs=0.005)
    assert mean_ev == pytest.approx(kept_ev.mean(), rel=0.02)
    assert np.average((centres_ev - mean_ev) ** 2, weights=row) ** 0.5 == pytest.approx(
        kept_ev.std(), rel=0.15
    )


def test_half_of_the_photons_at_an_end_of_the_range_are_kept_and_none_far_beyond(ptsi_calibrated):
    low, high = ptsi_calibrated.estimator.scale.range_ev
    true_edges_ev = [0, 0.1, low - 1e-4, low + 1e-4, high - 1e-4, high + 1e-4, 2 * high, 3 * high]
    kept = response_matrix(ptsi_calibrated, np.array(true_edges_ev), np.linspace(0, 9, 40)).sum(axis=1)
    np.testing.assert_allclose(kept[[0, 2, 4, 6]], [0, 0.5, 0.5, 0], atol=0.03)


def test_edges_must_ascend(ptsi_calibrated):
    edges_ev = np.linspace(1, 2, 5)
    with pytest.raises(ValueError, match="ascending"):
        response_matrix(ptsi_calibrated, edges_ev[::-1], edges_ev)
