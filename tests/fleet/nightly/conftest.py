import csv

import pytest
import tiny_array


@pytest.fixture
def home(calibrated_home, tmp_path, cluster):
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
        manifest = tiny_array.simulate(
            home.path / "inbox" / (folder or f"night-{night}"), night=night, **options
        )
        with manifest.open(newline="") as file:
            heading, *rows = csv.reader(file)
        kept = [row for name in only for row in [row for row in rows if row[0] == name][lines]]
        with manifest.open("w", newline="") as file:
            csv.writer(file).writerows([heading, *kept])
        return manifest

    return deliver
