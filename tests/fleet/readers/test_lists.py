import pytest
from venom_fleet import InputError
from venom_fleet.fleet.readers.lists import read_beam_maps, read_frequency_lists

LIST = "10002 4.2e9 47\n10001 4100000000.5 51.5\n10003 4.3e9 99\n"
EXPECTED = [
    ("10002", "1", 4.2e9, 47, True),
    ("10001", "1", 4100000000.5, 51.5, True),
    ("10003", "1", 4.3e9, 99, False),
]


def saved(folder, content):
    (folder / "list.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return [folder / "list.txt"]


def tones(folder, content):
    found = read_frequency_lists(saved(folder, content))
    return [(tone.id, tone.feedline, tone.frequency_hz, tone.attenuation_db, tone.played) for tone in found]


def laid_out(row):
    return "# feedline=1\n# wsatten=60.0\n" + "".join(
        row.format(*line.split()) + "\n" for line in LIST.splitlines()
    )


SAVED = {
    "3 columns": LIST,
    "5 columns": laid_out("{} {} {} 0.1 1.0"),
    "7 columns": laid_out("{} 1 5e9 {} {} 0.9 0.1"),
    "9 columns": laid_out("{} 3 5e9 6e9 10 {} {} 0.9 0.1"),
    "9 columns, not reviewed": laid_out("{} 1 5e9 {} {} nan nan nan nan"),
    "9 columns, from the wide sweep": laid_out("{} 1 {} nan {} nan nan nan nan"),
    "11 columns": laid_out("{} 1 5e9 6e9 10 {} {} 0.9 0.1 0 1"),
    "as numpy.savetxt writes it": "".join(
        " ".join(f"{float(cell):.18e}" for cell in line.split()) + "\n" for line in LIST.splitlines()
    ),
    "a title like a pair": "FL1 20240301\n" + LIST,
    "UTF-16": LIST.encode("utf-16"),
    "a title in a code page": ("Fréquences, 3 mars\r\n\r\n" + LIST).encode("cp1252"),
    "commas and a header": "Res ID,Freq,Atten\n" + LIST.replace(" ", ","),
    "columns in another order": "atten\tfreq\tresID\n"
    + "".join("\t".join(row.split()[::-1]) + "\n" for row in LIST.splitlines()),
    "a unit in the header": "resID,Frequency (MHz),atten\n"
    "10002,4200,47\n10001,4100.0000005,51.5\n10003,4300,99\n",
    "semicolons and decimal commas": LIST.replace(" ", ";").replace(".", ","),
    "spaces and decimal commas": LIST.replace(".", ","),
    "copied from a page": f"```\n{LIST}```\n",
    "IDs as floats": laid_out("{}.0 {} {}"),
    "comments": LIST.replace("47\n", '47 # a 5" cable\n# 10009 4.25e9 47\n'),
}


@pytest.mark.parametrize("how", SAVED)
def test_every_variant_of_a_list_gives_the_same_tones_in_order(tmp_path, how):
    assert tones(tmp_path, SAVED[how]) == EXPECTED


def test_flag_0_is_bad_in_a_list_and_good_in_a_beam_map(tmp_path):
    rows = "".join(f"1000{flag} {flag} 4e9 4e9 50 4e9 50 1 0\n" for flag in range(4))
    assert [played for *_, played in tones(tmp_path, rows)] == [False, True, False, True]
    good, failed = read_beam_maps(saved(tmp_path, "10000 0 1.5 2\n102043 3 nan nan\n"))
    assert (good.flag, good.x, good.y, failed.feedline, failed.x) == (0, 1.5, 2, "10", None)
    with pytest.raises(InputError, match="flagged as good, but"):
        read_beam_maps(saved(tmp_path, "10000 0 1 2\n10001 0 nan nan\n"))


def test_all_bad_rows_are_named_at_once(tmp_path):
    rows = ["10004 4.4 47", "10002 4.5e9 47", "10005 4.6e9", "10006 4.7x9 47", "20001 4.8e9 47"]
    with pytest.raises(InputError, match="There are 5 problems") as caught:
        tones(tmp_path, "# feedline=1\n" + LIST + "\n".join(rows))
    reasons = [
        "did you mean 4400000000",
        "also in list.txt, row 2",
        "2 columns",
        "not a number",
        "header says 1",
    ]
    for number, why in enumerate(reasons, start=5):
        caught.match(f"list.txt, row {number}: .*{why}")


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (LIST + "Total 1.26e10 197.5\n", "row 4: 'Total' is not an ID like those of the other rows"),
        (LIST.replace("10001", "#REF!"), "row 2: the ID is #REF!"),
        (
            "10001,1,4e9,4e9,50,#DIV/0!,50,1,0\n" + "10002,1,4e9,4e9,50,4e9,50,1,0\n",
            "row 1: freq is '#DIV/0!'",
        ),
        ("Łódź1 4e9 50\n".encode("cp1250"), "depends on the code page"),
        ("resID,flag,atten\n10001,1,50\n", "its header has no column named freq"),
        ("resID,freq\n10001,4,100,000,000.5\n", "Do its numbers hold commas"),
        ("10.001;4.100.000.000,5;47\n", "row 1: .* Write 10001"),
    ],
    ids=[
        "total",
        "failed ID",
        "failed frequency",
        "code page",
        "other columns",
        "grouped digits",
        "grouped ID",
    ],
)
def test_what_a_spreadsheet_leaves_behind_is_not_misread(tmp_path, content, why):
    with pytest.raises(InputError, match=why):
        tones(tmp_path, content)


def test_a_named_column_may_be_empty(tmp_path):
    [pixel] = read_beam_maps(saved(tmp_path, "resID,x,y,flag,note\n10001,3,4,0,\n"))
    assert (pixel.flag, pixel.x, pixel.y) == (0, 3, 4)


def test_each_kind_of_file_points_to_its_own_command(tmp_path):
    with pytest.raises(InputError, match="use import-beammap"):
        tones(tmp_path, "10000 0 1 2\n")
    with pytest.raises(InputError, match="use import-tones"):
        read_beam_maps(saved(tmp_path, LIST))


@pytest.mark.parametrize(
    "content",
    [
        "resID,freq\n10002,4.2e9\n10001,4100000000\n",
        "resID,freq,atten\n10002,4.2e9,\n10001,4100000000,\n",
        "10002 4200000000\n10001 4.1e9\n",
        "Cooldown 12\nresID freq (GHz)\n10002 4.2\n10001 4.1\n",
        "resID;freq\n;MHz\n10002;4200,0\n10001;4100\n",
        "# resID freq\n# - [GHz]\n10002 4.2\n10001 4.1\n",
    ],
)
def test_a_list_needs_only_ids_and_frequencies(tmp_path, content):
    assert tones(tmp_path, content) == [("10002", "1", 4.2e9, None, True), ("10001", "1", 4.1e9, None, True)]


@pytest.mark.parametrize("header", ["", "resID x y\n", "# resID x y\n", "resID x y\n- px px\n"])
def test_a_beam_map_needs_no_flags(tmp_path, header):
    content = header + "10000 3 4\n10001 0 12\n10002 nan nan\n"
    found = [(pixel.flag, pixel.x, pixel.y) for pixel in read_beam_maps(saved(tmp_path, content))]
    assert found == [(0, 3, 4), (0, 0, 12), (2, None, None)]
    with pytest.raises(InputError, match="use import-beammap"):
        tones(tmp_path, content)
