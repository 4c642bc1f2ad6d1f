import pytest
import tiny_array


@pytest.fixture
def home(calibrated_home, tmp_path):
    """The calibrated array, set to take files as soon as they are written and to skip the report."""
    tiny_array.copy_home(calibrated_home, tmp_path / "home").close()
    with (tmp_path / "home" / "settings.toml").open("a") as settings:
        settings.write("[nightly]\nsettle_s = 0\nreport = false\n")
    with tiny_array.venom_fleet.Home.open(tmp_path / "home") as opened:
        yield opened


@pytest.fixture
def deliver(home):
    """Put a night's runs in the inbox: by default those of the live resonators, on every line."""

    def deliver(night, only=tiny_array.LIVE, lines=slice(None), folder=None, **options):
        place = home.path / "inbox" / (folder or f"night-{night}")
        return tiny_array.some_runs(place, only, lines, night=night, **options)

    return deliver
