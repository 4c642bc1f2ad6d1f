import csv
import io

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from venom_fleet import InputError
from venom_fleet.fleet.readers import limits
from venom_fleet.fleet.readers.cells import ENERGY, WAVELENGTH, Notation, identifier
from venom_fleet.fleet.readers.manifest import read_manifest

CLEAN = """resonator,file,wavelength_nm,frequency_hz
10042,runs/a.npz,808,4100000000
007,runs/März.npz,405.9 1310,4200500000
"""
EXPECTED = [("10042", "runs/a.npz", [808], 4.1e9), ("007", "runs/März.npz", [1310, 405.9], 4.2005e9)]
BODY = CLEAN.split("\n", 1)[1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manifests")
    (folder / "runs").mkdir()
    for name in ("a.npz", "März.npz"):
        (folder / "runs" / name).touch()
    return folder


def listing(folder, content, encoding=None):
    (folder / "m.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_manifest(folder / "m.csv", encoding)


def understood(folder, content):
    found = listing(folder, content)
    assert not found.problems
    return [
        (
            entry.resonator,
            entry.path.relative_to(folder).as_posix(),
            [round(1239.842 / line, 6) for line in entry.request.lines_ev],
            entry.frequency_hz,
        )
        for entry in found.entries
    ]


def workbook(rows, change=lambda sheet: None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("Runs")
    for row in rows:
        sheet.append(row)
    change(sheet)
    book.save(content)
    return content.getvalue()


CELLS = [["Cooldown 12"], [], *csv.reader(CLEAN.splitlines())]
NUMBERS = [CELLS[2], [10042.0, "runs/a.npz", 808, 4.1e9], [7, "runs/März.npz", "405.9 1310", 4.2005e9]]

SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman")
    },
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces round cells": CLEAN.replace(",", " , "),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("405.9", "405,9"),
    "Excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "header case and spacing": " Resonator ID,FILE,Wavelength (nm),Frequency [Hz]\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "a title": "Resonator file list, cooldown 12\n\n" + CLEAN,
    "a comment": CLEAN.replace("007", "# moved the fibre, twice\n007"),
    "copied from a page": f"```csv\n{CLEAN}```\n",
    "two files joined": CLEAN.replace("007", CLEAN.split("\n")[0] + "\n007"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "units": CLEAN.replace("808", "808 nm")
    .replace("405.9 1310", "405.9nm 1.31 µm")
    .replace("4100000000", "4.1 GHz"),
    "units in the header": CLEAN.replace("_hz", "_GHz")
    .replace("4100000000", "4.1")
    .replace("4200500000", "4.2005"),
    "grouped digits": CLEAN.replace("4100000000", '"4,100,000,000"'),
    "an exponent": CLEAN.replace("4100000000", "4.10E+09"),
    "lines with commas": CLEAN.replace("405.9 1310", '"405.9, 1310"'),
    "backslashes": CLEAN.replace("runs/", ".\\runs\\"),
    "another machine's drive": CLEAN.replace("runs/", "D:\\data\\runs\\"),
    "another machine's share": CLEAN.replace("runs/", "\\\\fridge\\data\\runs\\"),
    "case as Windows ignores it": CLEAN.replace("runs/a.npz", "Runs/A.NPZ"),
    "accents as macOS writes them": CLEAN.replace("ä", "a\u0308"),
    "an ID as a float": CLEAN.replace("10042", "10042.0"),
    "an ID guarded as text": CLEAN.replace("007", '="007"'),
    "xlsx of text": workbook(CELLS),
    "xlsx of numbers": workbook(NUMBERS, lambda sheet: setattr(sheet["A3"], "number_format", "000")),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_manifest_means_the_same_however_it_was_saved(folder, how):
    assert understood(folder, SAVED[how]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (CLEAN.replace("405.9 1310", '"1,310"').replace("wavelength_nm", "energy_ev"), "could mean"),
        (SAVED["semicolons and decimal commas"].replace("10042", "10.042"), "Write 10042"),
        (CLEAN.replace("405.9 1310", "405,9"), "row 3: it has 5 cells, and the header 4"),
        (CLEAN.replace("808", "1.53 eV"), "Wavelengths are in nanometres, not 'ev'"),
        (CLEAN.replace("4100000000", "4.1"), "did you mean 4100000000"),
        (CLEAN.replace("10042", "1.00E+04"), "a spreadsheet has formatted as a number"),
        ("resonator,file,energy\nr1,a,5.9", "has no unit"),
        (CLEAN.replace("runs/a", '"runs/a'), "quote left open"),
        (CLEAN.replace("007", "#007"), "If it is a comment, put a space after the #"),
        ("resonator,file,kind\nr1,a,dark", "must be pulses, noise or sweep"),
        ("resonator,file,channel\nr1,a,1.5", "must be a whole number"),
        ("resonator,file,wavelength_nm,energy_ev\nr1,a,808,2", "disagree"),
    ],
)
def test_a_doubtful_cell_is_not_guessed(folder, content, why):
    [problem] = listing(folder, content).problems
    assert why in str(problem)


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (CLEAN.replace("frequency_hz", "Wavelength"), "two columns for wavelength_nm"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old or an encrypted Excel workbook"),
        (workbook([CELLS[2], ["r1", "a", "=800+8"]]), "formula without a saved value"),
    ],
    ids=["twice", "xls", "formula"],
)
def test_an_unusable_file_is_explained(folder, content, why):
    with pytest.raises(InputError, match=why):
        listing(folder, content)


def test_a_code_page_that_nothing_settles_must_be_named(folder):
    content = "resonator,file\nŁódź,runs/a.npz\n".encode("cp1250")
    with pytest.raises(InputError, match="--encoding"):
        listing(folder, content)
    assert listing(folder, content, "cp1250").entries[0].resonator == "Łódź"


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("TABLE_ROWS", CLEAN * 2),
        ("TABLE_BYTES", CLEAN),
        ("TABLE_COLUMNS", CLEAN),
        ("ARCHIVE_MEMBERS", workbook(CELLS)),
    ],
    ids=range(4),
)
def test_limits_are_enforced(folder, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="the limit is 3"):
        listing(folder, content)


NAMES = st.lists(st.sampled_from([*"ab1 ,;\"'=|é", "10"]), min_size=1, max_size=6).map(
    lambda part: f"r{''.join(part)}x"
)


@given(
    st.lists(st.tuples(NAMES, st.integers(1000, 99_999)), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(".,"),
)
def test_whatever_a_csv_writer_wrote_is_read_back(folder, rows, delimiter, quoting, encoding, mark):
    text = io.StringIO()
    cells = [(name, "runs/a.npz", str(tenths / 10).replace(".", mark)) for name, tenths in rows]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(
        [("resonator", "file", "wavelength_nm"), *cells]
    )
    found = understood(folder, text.getvalue().encode(encoding))
    assert found == [(name, "runs/a.npz", [tenths / 10], None) for name, tenths in rows]


@given(st.floats(1e-3, 1e7))
def test_a_number_is_read_exactly(value):
    assert Notation(".").measures(repr(value), ENERGY) == [value]
    assert Notation(",").measures(repr(value).replace(".", ","), ENERGY) == [value]


@given(st.lists(st.sampled_from([*"0159.,e-+ '", "nm", "999", "²", "٣", "inf"]), max_size=10).map("".join))
def test_any_cell_gives_a_value_or_a_message(cell):
    for read in (
        Notation().number,
        Notation().count,
        identifier,
        lambda text, _: Notation().measures(text, WAVELENGTH),
    ):
        try:
            assert read(cell, "wavelength_nm") is not None
        except InputError as error:
            assert "wavelength_nm" in str(error)


def test_an_id_may_have_a_point_where_numbers_do(folder):
    assert understood(folder, CLEAN.replace("10042", "4.100"))[0][0] == "4.100"
