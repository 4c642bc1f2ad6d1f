"""The README and the tutorial are run as a user would type them, and every link of the manual is followed."""

import re
import shlex
import shutil
from itertools import takewhile
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from venom_fleet import verify
from venom_fleet.cli import reference
from venom_fleet.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMAND_REFERENCE = ROOT / "docs" / "reference" / "commands.md"


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return [shlex.split(line, comments=True) for line in "".join(blocks).replace("\\\n", "").splitlines()]


def run(words):
    result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
    assert result.exit_code == 0, f"{shlex.join(words)}\n{result.output}"


def wavelength_nm(file):
    return 1239.842 / np.median(pd.read_csv(file).query("flag == 0").energy_ev)


def test_the_tutorial_and_then_the_readme_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in commands(ROOT / "docs" / "tutorial.md"):
        if words[0] == "export":
            monkeypatch.setenv(*words[1].replace("$PWD", str(tmp_path)).split("="))
        else:
            run(words)
    assert wavelength_nm("energies.csv") == pytest.approx(808, rel=0.02)
    assert set(pd.read_parquet("photons.parquet").resonator) == {"10000", "10001"}

    for made in ("image", "report"):
        shutil.rmtree(made)
    tutorial = (ROOT / "docs" / "tutorial.md").read_text()
    Path("sky.csv").write_text(re.search(r"`sky.csv`.*?```csv\n(.*?)```", tutorial, re.DOTALL)[1])
    # `make demo` runs what the test of the wheel does.
    for words in commands(ROOT / "README.md"):
        if words[0] == "venom-fleet":
            run(words)
    assert wavelength_nm("photons.csv") == pytest.approx(1310, rel=0.02)
    assert verify("image").channels == 2
    assert Path("report/index.html").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_and_options_shown_exist(page):
    for words in commands(page):
        if words[:1] == ["venom-fleet"]:
            name, *rest = words[3:] if words[1] == "--home" else words[1:]
            command = main.get_command(click.Context(main), name)
            assert command, name
            known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
            own = takewhile(lambda word: word != "--", rest)
            assert {word for word in own if word.startswith("--")} <= known, shlex.join(words)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    for named in re.findall(r"`((?:cli|firmware_export|fleet|model|tests|benchmarks)/[\w/.]*)`", text):
        assert (ROOT / named).exists(), named


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_command_reference_is_current():
    written = COMMAND_REFERENCE.read_text(encoding="utf-8")
    assert written == reference.page(), "The commands have changed. Run `make reference`."


def test_the_manual_is_quick_to_read():
    written = [page for page in PAGES if page != COMMAND_REFERENCE]
    words = sum(len(page.read_text(encoding="utf-8").split()) for page in written)
    assert words < 30_000, "Say fewer things, rather than the same things more densely."


def test_the_examples_of_changing_the_model_run():
    names = {}
    page = (ROOT / "docs" / "how-to" / "change-the-model.md").read_text()
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    usual, smaller = names["usual"], names["smaller"]
    assert smaller.weights.architecture.parameters < usual.weights.architecture.parameters / 2
    assert smaller.score.r > 0.8 * usual.score.r
    assert 0.8 < names["result"].ratio_low < names["result"].ratio < names["result"].ratio_high < 1.2
