"""Redraw docs/report.png: the report's first screen, after a simulated array's second night.

It needs Chromium. The array has dead and hot pixels, and three resonators drift, so that each panel has
something to show.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import venom_fleet

from tests.browser import CHROMIUM, Tab, chromium

PICTURE = Path(__file__).parents[1] / "docs" / "report.png"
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=PICTURE, help="where the picture goes")
    picture = parser.parse_args().out
    if CHROMIUM is None:
        sys.exit("There is no chromium on PATH. Debian's package of that name provides it.")
    with tempfile.TemporaryDirectory() as folder:
        photograph(write_report(Path(folder)), picture)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
