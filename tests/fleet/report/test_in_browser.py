import csv
import shutil

import pytest
import tiny_array
from browser import Tab
from eventful_array import add_job, add_night, change_resonator
from sqlalchemy import update
from tiny_array import DEAD, LIVE
from venom_fleet import export, status, write_report
from venom_fleet.fleet.catalog.detectors import Array, Feedline

A, B, C, _ = LIVE
MARKUP = "=1+1,\"</script><img src=x onerror=alert(1)><a href='x'>%{y}</a>"


@pytest.fixture(scope="module")
def written(calibrated_home, tmp_path_factory):
    """A report with something of everything, and the status that it should show."""
    folder = tmp_path_factory.mktemp("report")
    with tiny_array.copy_home(calibrated_home, folder / "home") as home:
        export(home, 1, folder / "image")
        for x, name in enumerate([*LIVE, DEAD]):
            change_resonator(home, name, pixel_x=x, pixel_y=x % 2, beam_flag=2 * (name == DEAD))
        for shift in (0.001, 0.002, 0.04):
            add_night(home, {A: 0.001, B: shift})
        add_job(home, {C: 1.0, LIVE[3]: "error"})
        change_resonator(home, LIVE[3], name=MARKUP)
        with home.session() as session:
            for table in (Array, Feedline):
                session.execute(update(table).values(name=MARKUP))
        return write_report(home, 1, folder / "a folder #1"), status(home)


@pytest.fixture(scope="module")
def opened(browser, written):
    tab = Tab.open(browser)
    tab.show_report(written[0])
    tab.page.wait_for_selector("body[data-drawn]")
    return tab


@pytest.fixture
def page(opened, written):
    """The open report. Whatever a test does with it must log no error and ask for nothing but its files."""
    yield opened.page
    assert opened.errors == []
    folder = written[0].parent.as_uri()
    assert [url for url in opened.requests if not url.startswith((folder, "data:", "blob:"))] == []
    opened.page.keyboard.press("Escape")


def listed(page):
    return page.locator("#table tbody td:first-child").all_inner_texts()


def plotted(page, chart, expression):
    return page.evaluate(
        f"() => {{ const {{ data }} = document.querySelector('{chart}'); return {expression}; }}"
    )


def test_the_first_screen_answers_the_three_questions(page, written):
    summary = written[1].summary
    counts = [page.inner_text(f"#count-{state} b") for state in ("calibrated", "flagged", "error")]
    assert counts == ["3", "1", "1"]
    assert f"{summary.median_r:.2f}" in page.inner_text("#median b")
    assert f"{summary.gain:+.1%} ± {summary.gain_error:.1%} over the optimal filter" in page.inner_text(
        "#median"
    )
    assert page.locator(".shift.worse .name").all_inner_texts() == [C]
    assert page.locator("#attention .name").all_inner_texts() == [B, MARKUP, DEAD]
    assert page.inner_text("#attention code") == "venom-fleet mask"
    assert summary.attention[1].advice in page.inner_text("#attention")
    for part in ("#map", "#changes", "#attention"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= page.viewport_size["height"]


def test_a_click_on_a_pixel_shows_its_resonator(page, opened, written):
    opened.click_pixel(1, 1)
    assert page.inner_text("#resonator-title") == f"Resonator {B}"
    assert page.locator("#resonator .js-plotly-plot").count() == 4
    shown = page.inner_text("#resonator")
    assert f"R {next(row.r for row in written[1].resonators if row.id == B):.2f}" in shown
    assert "against the optimal filter's" in shown
    assert page.get_attribute("#mlflow", "href").startswith("http://127.0.0.1:5000/#/models/")
    peaks = plotted(page, "#resonator .chart", "data.map((line) => Math.max(...line.y))")
    assert len(peaks) == 5
    assert peaks == sorted(peaks)

    areas = plotted(
        page, "#resonator section:nth-child(3) .chart", "data.map((h) => h.y.reduce((a, b) => a + b))"
    )
    assert all(46 <= count <= 52 for count in areas[:5]) and all(6 <= count <= 10 for count in areas[5:10])
    assert "trained on" in shown and "held out" in shown

    titles = page.locator(".xtitle, .ytitle").all_text_contents()
    assert len(titles) >= 20
    assert {title for title in titles if not title.endswith(")")} == {"Feedline"}


def test_a_flagged_resonator_shows_its_raw_records_and_advice(page):
    page.click(f"#table tr:has-text('{DEAD}')")
    page.wait_for_selector("#resonator h3:text('Mean of its raw records')")
    assert "light reaches the pixel" in page.inner_text("#resonator")
    assert page.is_hidden("#mlflow")
    assert page.url.endswith(f"#resonator={DEAD}")


def test_the_map_shows_the_chosen_figure(page):
    def cells():
        return plotted(page, "#map", "data.at(-1).z.flat().filter((z) => z !== null)")

    names = set(page.locator("#map .heatmap-label text").all_text_contents()) - {""}
    assert names == {A, B, C, DEAD, f"…{MARKUP[-9:]}"}
    means = cells()
    page.select_option("#line", label="808 nm")
    page.wait_for_selector("#histogram-note:has-text('808 nm')")
    assert len(cells()) == len(means) == 4
    assert cells() != means
    page.select_option("#colour", "drift")
    assert sorted(cells()) == pytest.approx([0.1, 4])
    page.select_option("#layout", label="Feedline and frequency")
    page.select_option("#colour", "state")
    assert sorted(cells()) == [0, 0, 0, 1, 2]
    assert page.locator("#map .ytick text").all_text_contents() == [MARKUP]
    for control in ("#line", "#layout", "#colour"):
        page.select_option(control, index=0)


def test_the_table_filters_sorts_and_downloads(page, written):
    by_r = [row.id for row in sorted(written[1].resonators, key=lambda row: row.r or 1e9)]
    page.get_by_role("button", name="R", exact=True).click()
    assert listed(page) == by_r
    with page.expect_download() as download:
        page.click("#download")
    with download.value.path().open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == [f"'{name}" if name == MARKUP else name for name in by_r]
    assert (rows[0]["r"], rows[-1]["r"], rows[-1]["reason"]) == ("1", "", "no_pulses")

    page.click("#attention [data-value=no_pulses]")
    assert listed(page) == [DEAD]
    page.fill("#search", A)
    page.wait_for_selector("#shown:text('No resonator matches')")
    page.click("#clear")
    assert listed(page) == by_r


def test_only_trends_of_three_points_or_more_are_drawn(page):
    assert page.locator("#trends h2").all_inner_texts() == ["R, night by night", "Drift, night by night"]
    assert plotted(page, "#night-drift", "data[0].y") == [0, 0, 1]


def test_plotly_starts_only_the_kinds_of_chart_that_are_drawn(page):
    kinds = set(page.evaluate("Object.keys(Plotly.PlotSchema.get().traces)"))
    assert {"scatter", "bar", "heatmap"} <= kinds and "scatter3d" not in kinds


def test_users_text_stays_text(page):
    page.click("#attention .group:has-text('Error') .name")
    page.wait_for_selector("#resonator .banner:has-text('<b>the disk</b> is gone')")
    assert page.inner_text("#resonator-title") == f"Resonator {MARKUP}"
    assert page.inner_text("h1").startswith(MARKUP)
    assert page.locator("#yield .ytick").all_text_contents() == [MARKUP]
    assert page.locator("img, svg a").count() == 0


def test_a_report_before_any_job_opens_and_tells_when_its_files_have_gone(untrained_home, tab, tmp_path):
    file = write_report(untrained_home, None, tmp_path / "report")
    tab.show_report(file)
    assert tab.page.inner_text("#count-pending b") == "5"
    assert "No job has run yet" in tab.page.inner_text("#changes")
    assert tab.errors == []
    shutil.rmtree(file.parent)
    tab.page.goto(f"{file.as_uri()}#resonator={A}")
    tab.page.wait_for_selector("#resonator .banner:has-text('Reload the page')")
