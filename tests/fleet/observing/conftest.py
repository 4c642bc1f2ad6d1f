import pytest
from sky_files import write_sky
from tiny_array import DEAD, LIVE


@pytest.fixture
def sky(tmp_path):
    """The manifest of a stream for every resonator."""
    return write_sky(tmp_path / "sky", [*LIVE, DEAD])


@pytest.fixture
def out(tmp_path):
    """In a folder of its own, where anything that is left behind shows."""
    return tmp_path / "out" / "photons.parquet"
