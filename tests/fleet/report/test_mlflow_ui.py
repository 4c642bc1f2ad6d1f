import re
from pathlib import Path

from eventful_array import add_job
from tiny_array import DEAD, LIVE, statuses
from venom_fleet.fleet.registry.connection import open_registry
from venom_fleet.fleet.registry.presentation import as_text
from venom_fleet.fleet.registry.publishing import publish
from venom_fleet.fleet.registry.ui import serve_ui

A, B, C, D = LIVE


def test_the_real_interface_shows_versions_aliases_and_a_saved_view(home, tab):
    add_job(home, {A: 1.25}, cooldown=2)
    page = tab.page
    with serve_ui(home, port=0) as server:
        page.goto(f"{server.url}/#/models/{statuses(home, 2)[A].model_name}?workflowType=machine_learning")
        rows = [page.get_by_role("row").filter(has_text=f"Version {version}") for version in (1, 2)]
        aliases = [set(re.findall(r"champion|cooldown-\d", row.inner_text())) for row in rows]
        assert aliases == [{"cooldown-1"}, {"champion", "cooldown-2"}]
        assert "R 1.25 ± 0.10" in rows[1].inner_text()

        with open_registry(home) as registry:
            key = registry.client.get_experiment_by_name("array calibrations").experiment_id
        page.goto(f"{server.url}/#/experiments/{key}/runs?workflowType=machine_learning")
        page.wait_for_selector(".ag-row")
        page.get_by_role("button", name="Views").click()
        page.get_by_text("Lowest R first").click()
        page.wait_for_selector(".ag-row[row-index='0'] .ag-cell:has-text('1.25')")
        page.close()
    assert [url for url in tab.requests if not url.startswith((server.url, "data:", "blob:"))] == []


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
