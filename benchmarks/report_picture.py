"""Redraw the manual's pictures. It needs Chromium.

report.png is the report's first screen, after a simulated array's second night. The array has dead and hot
pixels, and three resonators drift, so that each panel has something to show. stars.png is the demo's quick
look, with the nine pixels round each star chosen.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd
import venom_fleet
from venom_fleet.cli.main import main as command

from tests.browser import CHROMIUM, Tab, chromium

DOCS = Path(__file__).parents[1] / "docs"
ARRAY, COOLDOWN = "simulated", 1
COLUMNS, ROWS = 10, 6
GAINS = {"10007": 1.03, "10023": 0.96, "10044": 1.05}
WIDTH_PX = 1280


def write_report(folder: Path) -> Path:
    beam_map = folder / "beam.bmap"
    beam_map.write_text(
        "".join(
            f"{10000 + index} 0 {index % COLUMNS} {index // COLUMNS}\n" for index in range(COLUMNS * ROWS)
        )
    )
    with venom_fleet.Home.open(folder / "home") as home:
        for night, gains in enumerate(({}, GAINS)):
            manifest = venom_fleet.simulate(
                folder / f"night{night}",
                resonators=COLUMNS * ROWS,
                night=night,
                samples=640,
                dead_fraction=0.06,
                hot_fraction=0.04,
                gains=gains,
            )
            venom_fleet.ingest(home, manifest, COOLDOWN, ARRAY)
            venom_fleet.nightly(home)
        venom_fleet.import_beammap(home, [beam_map])
        return venom_fleet.write_report(home, COOLDOWN, folder / "report")


def photograph(report: Path, picture: Path) -> None:
    """From the top of the page to the foot of the map's panel."""
    with chromium() as browser:
        tab = Tab.open(browser)
        tab.page.set_viewport_size({"width": WIDTH_PX, "height": 760})
        tab.show_report(report)
        tab.page.wait_for_selector("#map .main-svg")
        foot = tab.page.evaluate(
            "document.getElementById('map').parentElement.getBoundingClientRect().bottom"
        )
        tab.page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": WIDTH_PX, "height": foot + 8})


def photograph_stars(demo: Path, picture: Path) -> None:
    counts = pd.read_parquet(demo / "stars.parquet").value_counts(["pixel_x", "pixel_y"]).reset_index()
    brightest = counts.groupby(counts.pixel_x < counts.pixel_x.max() / 2).first()
    with chromium() as browser:
        tab = Tab.open(browser)
        tab.page.set_viewport_size({"width": WIDTH_PX, "height": 1200})
        tab.show_report(demo / "stars.html")
        for key, (x, y) in zip(
            "ab", brightest[["pixel_x", "pixel_y"]].to_numpy()[::-1].tolist(), strict=True
        ):
            tab.page.check(f"#{key}-active")
            tab.drag(tab.place("left", x - 1, y - 1), tab.place("left", x + 1, y + 1))
            tab.page.wait_for_selector(f"#{key}-summary:has-text('kept')")
        tab.page.mouse.move(0, 0)
        tab.page.evaluate("document.activeElement.blur()")
        foot = tab.page.evaluate("byId('curve').closest('.card').getBoundingClientRect().bottom")
        tab.page.screenshot(path=picture, clip={"x": 0, "y": 0, "width": WIDTH_PX, "height": foot + 8})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["report", "stars"], help="draw one of them")
    only = parser.parse_args().only
    if CHROMIUM is None:
        sys.exit("There is no chromium on PATH. Debian's package of that name provides it.")
    with tempfile.TemporaryDirectory() as scratch:
        if only != "stars":
            photograph(write_report(Path(scratch)), DOCS / "report.png")
        if only != "report":
            demo = Path(scratch) / "demo"
            command(["--home", str(demo / "home"), "demo", "--out", str(demo)], standalone_mode=False)
            photograph_stars(demo, DOCS / "stars.png")
    print(f"Drew into {DOCS}")


if __name__ == "__main__":
    main()
