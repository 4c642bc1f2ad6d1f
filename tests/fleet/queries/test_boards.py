from types import SimpleNamespace

import openpyxl
import pytest
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.fleet.deployment.channel_map import read_channel_map
from venom_fleet.fleet.errors import FleetError
from venom_fleet.fleet.queries.boards import describe_order, wire

SETTINGS = FirmwareSettings(channels_per_board=4)


def status(name, feedline=None, channel=None):
    return SimpleNamespace(id=name, feedline=feedline, channel=channel)


def wiring(boards):
    return [(b.name, b.feedline, {channel: s.id for channel, s in b.channels.items()}) for b in boards]


def test_a_feedline_fills_boards_in_the_natural_order_of_its_ids():
    statuses = [status(f"r{n}", "2") for n in (10, 9, 2, 1, 30)] + [status("x"), status("y", "10")]
    assert wiring(wire(statuses, SETTINGS)) == [
        ("board0", "2", {0: "r1", 1: "r2", 2: "r9", 3: "r10"}),
        ("board1", "2", {0: "r30"}),
        ("board2", "10", {0: "y"}),
        ("board3", None, {0: "x"}),
    ]
    assert describe_order(statuses) == "resonator ID"


def test_the_tone_list_sets_the_channels_and_no_resonator_is_lost():
    statuses = [status("a", channel=2), status("b"), status("c", channel=0), status("d", channel=2)]
    assert wiring(wire(statuses, FirmwareSettings())) == [("board0", None, {0: "c", 2: "a", 3: "b", 4: "d"})]
    assert describe_order(statuses) == "tone list, then resonator ID"
    assert describe_order(statuses[:1]) == "tone list"


STATUSES = [status("007", "1"), status("a,b", "1"), status("7", "2")]


def read(tmp_path, text, encoding="utf-8"):
    (file := tmp_path / "map.csv").write_text(text, encoding=encoding)
    return wiring(read_channel_map(file, STATUSES, SETTINGS))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('resonator,channel\n007,3\n"a,b",0\n7,3\n', "utf-8"),
        ("Channel;Resonator;note\r\n3;007;\r\n0;a,b;hot\r\n\r\n3;7\r\n", "utf-8-sig"),
        ('resonator,channel,board\n007,3,\n"a,b",0,\n7,3,\n', "utf-8"),
        ("resonator\tchannel\n007\t3\na,b\t0\n7\t3\n", "utf-16"),
        ("Rack 2\nResonator|Channel #\n007|3\n# moved today\na,b|0\n7|3\n", "utf-8"),
    ],
)
def test_a_channel_map_puts_each_feedline_on_a_board(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == [
        ("board0", "1", {3: "007", 0: "a,b"}),
        ("board1", "2", {3: "7"}),
    ]


def test_a_channel_map_may_name_the_boards_and_be_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    for row in [("resonator", "channel", "board"), ("007", 1, 5), (7, 2, "board5")]:
        workbook.active.append(row)
    workbook.save(tmp_path / "map.xlsx")
    assert wiring(read_channel_map(tmp_path / "map.xlsx", STATUSES, SETTINGS)) == [
        ("board5", None, {1: "007", 2: "7"})
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("007,0\n8,1", "map.csv, row 3: this cooldown has no resonator '8'"),
        ("007,0\n007,1", "row 3: resonator '007' is in row 2 already"),
        ('007,0\n"a,b",0', "row 3: channel 0 of that board is taken by resonator '007'"),
        ("007,4", "row 2: channel is 4, but a board has channels 0 to 3"),
        ("007,-1", "row 2: channel is '-1', but must be a whole number"),
        ("007", "row 2: channel is ''"),
        ("007,1.5\n,2", "There are 2 problems"),
        ("007,0,1", "row 2: it has 3 cells, and the header 2"),
        ("", "no rows"),
    ],
)
def test_a_bad_row_is_named(tmp_path, rows, message):
    with pytest.raises(FleetError, match=message):
        read(tmp_path, f"resonator,channel\n{rows}\n")


def test_a_file_that_is_no_channel_map_is_named(tmp_path):
    with pytest.raises(FleetError, match=r"map\.csv: it has no column named resonator or channel"):
        read(tmp_path, "007,0\n")
    with pytest.raises(FleetError, match=r"absent\.csv: there is no such file"):
        read_channel_map(tmp_path / "absent.csv", STATUSES, SETTINGS)
