import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from sample_boards import CRAMPED_BOARD, SMALL_BOARD, assign, train, write
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.model.simulation import PTSI, SimulatedArray

KINDS = {
    "per-channel": (Layout.PER_CHANNEL, SMALL_BOARD),
    "spilt": (Layout.PER_CHANNEL, CRAMPED_BOARD),
    "shared": (Layout.SHARED, SMALL_BOARD),
}


@dataclass(frozen=True)
class Sample:
    kind: str
    folder: Path
    assignments: dict


@pytest.fixture(scope="session")
def resonator():
    return SimulatedArray(PTSI).resonator(0)


@pytest.fixture(scope="session")
def deployed(resonator):
    return train(resonator.laser_runs(100, samples=600), synthetic_pulses=30_000)


@pytest.fixture(scope="session")
def samples(deployed, tmp_path_factory):
    made = {}
    for kind, (layout, settings) in KINDS.items():
        assignments = assign(deployed, layout)
        folder = write(tmp_path_factory.mktemp(kind) / "image", assignments, layout, settings)
        made[kind] = Sample(kind, folder, assignments)
    return made


@pytest.fixture(params=KINDS)
def sample(request, samples):
    """An export of each kind, to be read only."""
    return samples[request.param]


@pytest.fixture
def folder(samples, tmp_path):
    """A per-channel export that a test may damage."""
    return shutil.copytree(samples["per-channel"].folder, tmp_path / "image")
