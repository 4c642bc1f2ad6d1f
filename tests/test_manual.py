"""The README and the tutorial are run as a user would type them, and every link of the manual is followed."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from venom_fleet import verify
from venom_fleet.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    return [shlex.split(line, comments=True) for block in blocks for line in block.splitlines()]


def run(words):
    result = CliRunner().invoke(main, words[1:], catch_exceptions=False)
    assert result.exit_code == 0, f"{shlex.join(words)}\n{result.output}"


def test_the_tutorial_and_then_the_readme_run(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for words in commands(ROOT / "docs" / "tutorial.md"):
        if words[0] == "export":
            monkeypatch.setenv(*words[1].split("="))
        else:
            run(words)
    photons = pd.read_csv("energies.csv").query("flag == 0")
    assert np.median(photons.energy_ev) == pytest.approx(1239.842 / 808, rel=0.02)

    for made in ("image", "report"):
        shutil.rmtree(made)
    # `make demo` runs what the test of the wheel does.
    for words in commands(ROOT / "README.md"):
        if words[0] == "venom-fleet":
            run(words)
    assert verify("image").channels == 2
    assert Path("report/index.html").is_file()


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
