import re
from pathlib import Path

import pytest
from venom_fleet import FleetError, export, verify
from venom_fleet.fleet.deployment.export import is_exported
from venom_fleet.fleet.deployment.targets import TARGETS

ARCHITECTURE = Path(__file__).parents[3] / "docs" / "explanation" / "architecture.md"


def test_the_manuals_example_is_a_whole_target(home, tmp_path, monkeypatch):
    code = re.search(r"Add an export target.*?```python\n(.*?)```", ARCHITECTURE.read_text(), re.DOTALL)[1]
    exec(code, module := {})
    monkeypatch.setitem(TARGETS, "channels", module["TARGET"])
    folder = export(home, 1, tmp_path / "out", target="channels").folder
    rows = [line.split() for line in (folder / "channels.txt").read_text().splitlines()]
    assert [row[:2] for row in rows] == [["board0", str(channel)] for channel in range(5)]
    assert verify(folder).files == 2
    assert is_exported(home, 1, folder, target="channels")
    assert not is_exported(home, 1, folder)

    (folder / "channels.txt").write_text("board0 0 99\n")
    assert not is_exported(home, 1, folder, target="channels")
    with pytest.raises(FleetError, match=r"channels\.txt fails its checksum"):
        verify(folder)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"target": "gen4-filter"}, "Choose from image, gen3-filter, gen2-filter"),
        ({"target": "gen3-filter", "arithmetic": "fixed"}, "--arithmetic does not apply to --target gen3"),
        ({"false_rate_hz": 1}, "--false-rate does not apply to --target image"),
        ({"target": "gen3-filter", "false_rate_hz": 0}, "false_rate_hz"),
    ],
)
def test_an_option_of_another_target_is_refused(home, tmp_path, options, why):
    with pytest.raises(FleetError, match=why):
        export(home, 1, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
