import pytest
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.recipe import FAST
from venom_fleet.model.simulation import PRESETS, SimulatedArray


@pytest.fixture(scope="session")
def ptsi_array():
    return SimulatedArray(PRESETS["ptsi"])


@pytest.fixture(scope="session")
def ptsi_pulses(ptsi_array):
    return ptsi_array.resonator(0).laser_runs(300)


@pytest.fixture(scope="session")
def ptsi_calibrated(ptsi_pulses):
    """By the default recipe, from a cold start."""
    return calibrate(ptsi_pulses, FAST)
