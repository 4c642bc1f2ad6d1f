"""The report of an eventful home, on a laptop and on a phone, by mouse, finger and keyboard."""

import itertools
import re

import numpy as np
import pytest
import tiny_array
from browser import SCREENS, Tab
from eventful_array import add_job, add_night, change_resonator
from sqlalchemy import select
from tiny_array import DEAD, LIVE
from venom_fleet import status, stored_pulses, write_report
from venom_fleet.fleet.catalog.calibrations import Calibration, Deployment
from venom_fleet.fleet.catalog.detectors import Resonator
from venom_fleet.fleet.catalog.jobs import Outcome
from venom_fleet.fleet.catalog.pictures import from_records
from venom_fleet.model.pulses import Pulses
from venom_fleet.model.simulation import PTSI

A, B, C, D = LIVE
MORE = [str(20_000 + n) for n in range(43)]
LONGEST_LINE = "1310 nm"


@pytest.fixture(scope="module")
def written(calibrated_home, tmp_path_factory):
    """Twelve by four pixels after three jobs and three nights, and each one's R at the longest line."""
    folder = tmp_path_factory.mktemp("eventful")
    with tiny_array.copy_home(calibrated_home, folder / "home") as home:
        with home.session() as session:
            session.add_all(Resonator(array_id=1, name=name) for name in MORE)
        for place, name in enumerate([*sorted([*LIVE, DEAD]), *MORE]):
            change_resonator(home, name, pixel_x=place % 12, pixel_y=place // 12, beam_flag=0)
        add_job(home, dict.fromkeys(MORE[:40], 9.0) | dict.fromkeys(MORE[40:], "wrong_line"))
        add_job(home, dict.fromkeys(MORE[:8], "error") | {MORE[8]: "saturated", MORE[9]: 4.0})
        for shift in (0.001, 0.002, 0.04):
            add_night(home, {A: 0.001, B: shift, MORE[10]: -shift})
        stored = stored_pulses(home, A)
        runs = np.unique(stored.energy_ev, return_inverse=True)[1]
        # The 980 nm laser's photons are said to have 1/1.1 of their energy, which reads as 1078 nm.
        labels_ev = stored.energy_ev / np.where(runs == 2, 1.1, 1)
        mislabelled = from_records(Pulses(stored.traces, labels_ev, runs, PTSI.sample_rate_hz))
        with home.session() as session:
            suspects = session.scalars(select(Outcome).filter_by(reason="wrong_line"))
            for outcome, run in zip(suspects, ("808 nm", "1078 nm", None), strict=True):
                outcome.run, outcome.picture = run, mislabelled
            at_line = {}
            deployed = select(Resonator.name, Calibration).select_from(Deployment).join(Resonator)
            for name, model in session.execute(
                deployed.join(Calibration, Calibration.id == Deployment.calibration_id)
            ):
                at_line[name] = 5 + model.id % 6
                model.lines = [model.lines[0] | {"r": at_line[name]}, *model.lines[1:]]
                model.notes = [f"its baseline jumped: by {model.id}"] * (name in MORE[20:29])
                model.scale_error, model.stock_r = 0.0125, 6.5
                model.estimator = "optimal-filter" if name == D else "venom"
        return write_report(home, 1, folder / "report"), status(home), at_line


@pytest.fixture(scope="module", params=SCREENS)
def screen(browser, written, request):
    tab = Tab.open(browser, *SCREENS[request.param])
    tab.show_report(written[0])
    tab.page.wait_for_selector("body[data-drawn]")
    yield tab
    tab.page.close()


@pytest.fixture
def page(screen, written):
    yield screen.page
    assert screen.errors == []
    screen.page.keyboard.press("Escape")
    screen.page.wait_for_function("!location.hash.includes('resonator')")
    screen.page.goto(f"{written[0].as_uri()}#")


on_the_laptop = pytest.mark.parametrize("screen", ["laptop"], indirect=True)


def listed(page):
    """The IDs in the table, on all of its pages."""
    names = page.locator("#table tbody td:first-child").all_inner_texts()
    while page.is_enabled("#next"):
        page.click("#next")
        names += page.locator("#table tbody td:first-child").all_inner_texts()
    return names


def focused(page):
    return page.evaluate("document.activeElement.id || document.activeElement.textContent")


def wait_for_panel(page, name):
    page.wait_for_selector(f"#resonator-title:text-is('Resonator {name}')")


def test_each_count_that_needs_attention_is_that_of_its_table(page, written):
    summary = written[1].summary
    groups = [list(summary.stale), *(each.resonators for each in (*summary.attention, *summary.notes))]
    assert [len(group) for group in groups] == [3, 8, 1, 1, 1, 1, 1, 9]
    for heading, names in zip(page.locator("#attention h3 button").all(), groups, strict=True):
        heading.click()
        assert (listed(page), int(heading.locator(".count").inner_text())) == (names, len(names))
        assert focused(page) == "resonators"


@on_the_laptop
def test_r_below_follows_the_chosen_line_and_a_reload_keeps_the_view(page, written):
    _, found, at_line = written
    below = [name for name, r in sorted(at_line.items(), key=lambda item: (-item[1], item[0])) if r < 8]
    assert len(below) != sum(bool(row.r and row.r < 8) for row in found.resonators)
    page.select_option("#line", LONGEST_LINE)
    page.fill("#r-below", "8")
    page.wait_for_selector(f"#shown:text('of {len(below)}')")
    for _ in range(2):
        page.locator("#table th button", has_text=re.compile(f"^Rat {LONGEST_LINE}")).click()
    page.select_option("#colour", "gain")
    page.click("nav a[href='#firmware']")
    for _ in range(2):
        assert listed(page) == below
        assert f"{at_line[below[0]]:.2f}" in page.locator("#table tbody tr").first.inner_text()
        assert page.input_value("#colour") == "gain"
        page.reload()
        page.wait_for_selector("body[data-drawn]")


@on_the_laptop
def test_the_keyboard_stays_in_the_panel_and_returns_to_where_it_was(page):
    page.locator("#table").get_by_role("button", name=C).press("Enter")
    wait_for_panel(page, C)
    visited = set()
    for key in ["Shift+Tab"] * 6 + ["Tab"] * 6:
        page.keyboard.press(key)
        assert page.evaluate("byId('resonator').contains(document.activeElement)")
        visited.add(focused(page))
    assert {"close", "mlflow"} < visited
    page.keyboard.press("Escape")
    assert page.is_hidden("#resonator") and focused(page) == C

    page.locator("#layout").press("Tab")
    for key in ("ArrowUp", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    wait_for_panel(page, MORE[8])
    page.keyboard.press("Escape")
    assert focused(page) == "map"
    assert page.inner_text("#map-cursor").startswith(f"{MORE[8]}: flagged: saturated")


def test_back_closes_the_panel_and_keeps_the_filters(page, screen):
    page.select_option("#filter-state", "calibrated")
    screen.click_pixel(1, 0)
    wait_for_panel(page, B)
    page.go_back()
    page.wait_for_selector("#resonator", state="hidden")
    assert page.url.endswith("index.html#state=calibrated")
    page.go_forward()
    page.wait_for_selector("#resonator")
    page.click("#close")
    page.wait_for_function("location.hash === '#state=calibrated' && !history.state")


@on_the_laptop
def test_an_unknown_resonator_or_filter_is_named(page, written):
    page.goto(f"{written[0].as_uri()}#resonator={A}")
    wait_for_panel(page, A)
    page.goto(f"{written[0].as_uri()}#resonator=<i>9&feedline=7")
    page.wait_for_selector("#resonator", state="hidden")
    assert page.inner_text("#notice-text") == "This report has no resonator “<i>9”, and no feedline “7”."
    page.locator("#table").get_by_role("button", name=B).click()
    wait_for_panel(page, B)
    assert page.is_hidden("#notice")


@on_the_laptop
@pytest.mark.parametrize("name", MORE[-2:], ids=["named by the flag", "named by no flag"])
def test_a_flagged_resonators_runs_are_shown_with_the_miss(page, written, name):
    page.goto(f"{written[0].as_uri()}#resonator={name}")
    wait_for_panel(page, name)
    heights, response = page.locator("#resonator .chart").all()[:2]
    areas = heights.evaluate("({ data }) => data.map(({ y }) => y.reduce((a, b) => a + b))")
    assert len(areas) == 5 and all(40 <= area <= 60 for area in areas)
    [marked] = response.locator(".annotation-text").all_text_contents()
    label, miss = marked.rstrip("%").split(": ")
    assert (label, float(miss)) == ("1078 nm", pytest.approx(10, abs=2.5))


@on_the_laptop
def test_the_scale_error_the_stock_filter_and_the_estimator_are_shown(page):
    assert "stock filter 6.50 energy scale ± 1.25%" in " ".join(page.inner_text("#median").split())
    page.click("[data-filter=estimator]")
    assert listed(page) == [D]
    cells = zip(*(page.locator(f"#table {tag}").all_inner_texts() for tag in ("th", "td")), strict=True)
    assert {("Stock filter R", "6.50"), ("Scale error (%)", "1.25"), ("Estimator", "optimal-filter")} < {
        *cells
    }
    page.click("#table tbody button")
    wait_for_panel(page, D)
    for words in ("stock filter 6.50", "energy scale ± 1.25%", "observed with optimal-filter"):
        assert words in page.inner_text("#resonator")


def test_nothing_overprints_or_is_wider_than_the_screen(page, screen):
    width = page.viewport_size["width"]
    boxes = [label.bounding_box() for label in page.locator("#map .heatmap-label text:visible").all()]
    assert len(boxes) == (0 if screen.has_touch else 48)
    for left, right in itertools.pairwise(sorted(boxes, key=lambda box: (round(box["y"]), box["x"]))):
        assert right["x"] > left["x"] + left["width"] or right["y"] > left["y"] + 1
    screen.click_pixel(0, 0)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.evaluate("byId('resonator').scrollWidth") <= min(width, 720)


@on_the_laptop
def test_the_map_is_as_it_was_after_the_window_has_been_narrow(page):
    area = "document.querySelector('#map .nsewdrag')?.getBoundingClientRect().width"
    before = page.evaluate(area)
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function(f"{area} > 250 && {area} < 390")
    page.set_viewport_size({"width": 1280, "height": 800})
    page.wait_for_function(f"Math.abs({area} - {before}) < 2")
    assert page.locator("#map .cbtitle").count() == 1


@pytest.mark.parametrize("screen", ["phone"], indirect=True)
def test_a_swipe_on_a_chart_scrolls(page, screen):
    assert screen.swipe_scrolls("map") and screen.swipe_scrolls("frequency")
    assert page.is_hidden("#resonator")
