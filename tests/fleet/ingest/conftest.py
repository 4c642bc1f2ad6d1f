import pytest
from lab_files import new_home, pulses, write_manifest, write_plain


@pytest.fixture
def home(tmp_path):
    """Empty, unlike the `home` of the tests of whole jobs."""
    with new_home(tmp_path / "home") as opened:
        yield opened


@pytest.fixture
def lab(tmp_path):
    """A folder with two lines of resonator r1, and their manifest."""
    (folder := tmp_path / "lab").mkdir()
    write_plain(folder / "a.npz", pulses(seed=1))
    write_plain(folder / "b.npz", pulses(seed=2))
    write_manifest(folder, "r1,a.npz,808", "r1,b.npz,1310")
    return folder
