import re
from pathlib import Path

from browser import PATIENCE_MS
from eventful_array import add_job
from playwright.sync_api import expect
from tiny_array import DEAD, LIVE, statuses
from venom_fleet import write_report
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.presentation import as_text
from venom_fleet.fleet.registry.publishing import publish
from venom_fleet.fleet.registry.ui import serve_ui

A, B, C, D = LIVE


def shown_spectrum(page):
    picture = page.wait_for_selector("#spectrum img")
    assert picture.evaluate("image => image.naturalWidth") > 600
    ends = page.locator("#root").bounding_box()
    assert ends["y"] + ends["height"] <= picture.bounding_box()["y"]
    assert page.evaluate("document.documentElement.scrollHeight") == page.viewport_size["height"]
    return picture.get_attribute("src")


def test_the_real_interface_opens_on_the_deployed_models_and_shows_their_spectra(home, tab, tmp_path):
    add_job(home, {A: 1.25, B: 0.75}, cooldown=2)
    add_job(home, {B: 3.5}, cooldown=2)
    page = tab.page
    page.set_viewport_size({"width": 1280, "height": 800})
    with serve_ui(home, port=0) as server:
        page.goto(server.url)
        for row, r in enumerate(("1.25", "3.5")):
            page.wait_for_selector(f".ag-row[row-index='{row}'] .ag-cell:has-text('{r}')")
        page.get_by_text("2 matching runs").wait_for()
        page.get_by_role("link", name=f"{A}, cooldown 2").click()
        assert "/runs/" in shown_spectrum(page)

        page.get_by_role("link", name="Model registry").click()  # which the mode for generative models hides
        page.get_by_role("link", name=statuses(home, 2)[A].model_name).click()
        rows = [page.get_by_role("row").filter(has_text=f"Version {version}") for version in (1, 2)]
        aliases = [set(re.findall(r"champion|cooldown-\d", row.inner_text())) for row in rows]
        assert aliases == [{"cooldown-1"}, {"champion", "cooldown-2"}]
        assert "R 1.25 ± 0.10" in rows[1].inner_text()

        assert page.locator("#spectrum").is_hidden()
        rows[0].get_by_role("link").first.click()
        assert shown_spectrum(page).endswith(f"models/array.{A}/versions/1")

        tab.show_report(write_report(home, 2, tmp_path / "report"), f"#resonator={A}")
        page.wait_for_selector("#mlflow[href]")
        page.goto(page.get_attribute("#mlflow", "href").replace("http://127.0.0.1:5000", server.url))
        assert shown_spectrum(page).endswith(f"models/array.{A}/versions/2")
        expect(page.get_by_text("R 1.25 ± 0.10")).to_be_in_viewport(timeout=PATIENCE_MS)
        page.get_by_text("Outputs (3)").wait_for()
        page.close()
    ours = server.url, tmp_path.as_uri(), "data:", "blob:"
    assert [url for url in tab.requests if not url.startswith(ours)] == []


def test_the_searches_of_the_manual_find_what_they_promise(home):
    add_job(home, {A: 1.0, B: "refused", C: "saturated"})
    publish(home)
    manual = (Path(__file__).parents[3] / "docs/how-to/report.md").read_text(encoding="utf-8")
    lost, of_feedline, low, refused, of_one = re.findall(r"\| `(tags\.[^`]+)` \|", manual)
    with open_registry(home) as registry:
        client = registry.client

        def models(search):
            return sorted(model.tags["resonator"] for model in client.search_registered_models(search))

        def runs(search, experiment="array calibrations"):
            return client.search_runs([client.get_experiment_by_name(experiment).experiment_id], search)

        assert (models(lost), models(of_feedline)) == ([C], [A, B, D])
        assert f"{A}, cooldown 1, job 2" in [run.info.run_name for run in runs(low)]
        assert [run.data.tags["resonator"] for run in runs(refused)] == [B]
        assert [run.data.tags["job"] for run in runs(of_one)] == ["2", "1"]
        [job] = runs("tags.job = '1' AND metrics.calibrated = 4", "array jobs")
    assert f"**No pulses** (1): {DEAD}" in job.data.tags["mlflow.note.content"]


def test_users_text_is_not_taken_for_markdown():
    assert as_text("mec_2 r-10.5") == "mec_2 r-10.5"
    assert not set(as_text("![a](http://b) <i>*c*</i> _d_ `e`")) & set("[]<>*_`")
