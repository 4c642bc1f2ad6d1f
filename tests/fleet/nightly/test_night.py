import json
import re
import sqlite3
from contextlib import closing

import pytest
import tiny_array
from sqlalchemy import func, select
from tiny_array import DEAD, LIVE, cli, deliveries_in_use, deployed_bytes, statuses
from venom_fleet import Recipe, doctor, ingest, mask, nightly, observe, pin, recalibrate, rollback, verify
from venom_fleet.fleet.catalog.calibrations import Calibration
from venom_fleet.fleet.catalog.detectors import Resonator, find_cooldown, find_resonators
from venom_fleet.fleet.catalog.jobs import Job
from venom_fleet.fleet.catalog.models import why_stale
from venom_fleet.fleet.catalog.nights import Drift
from venom_fleet.fleet.jobs import exclusive

A, B, C, D = LIVE


def results(summary):
    assert not summary.failures
    return [(item.id, item.cause, item.result) for item in summary.retrained]


def counts(home):
    """Of jobs, models and MLflow's runs."""
    with home.session() as session, closing(sqlite3.connect(home.path / "mlflow" / "mlflow.db")) as mlflow:
        ours = [session.scalar(select(func.count(table.id))) for table in (Job, Calibration)]
        return *ours, mlflow.execute("SELECT count(*) FROM runs").fetchone()[0]


def test_the_drifted_are_retrained_worst_first_and_the_steady_are_left(home, deliver):
    nightly(home)
    before = deployed_bytes(home)
    deliver(1, gains={A: 1.05, C: 0.88})
    result = cli(
        home, "nightly", "--report", "--json", "--notify", 'cat > sent; echo "$NIGHTLY_STATUS" > how'
    )
    assert result.exit_code == 0, result.output
    summary = json.loads(result.stdout)
    assert [(item["id"], item["result"]) for item in summary["retrained"]] == [
        (C, "deployed"),
        (A, "deployed"),
    ]
    assert {name for name, model in deployed_bytes(home).items() if model != before[name]} == {A, C}
    assert [deliveries_in_use(home, name) for name in LIVE] == [[1], [0, 1], [1], [0, 1]]
    with home.session() as session:
        shifts = dict(session.execute(select(Resonator.name, Drift.gain_shift).join(Drift)).all())
        recipes = session.scalars(select(Job.recipe)).all()
    assert shifts == pytest.approx({A: 0.05, B: 0, C: -0.12, D: 0}, abs=0.02)
    assert recipes[1] == recipes[0]
    assert summary["exported"] and verify(summary["export"])
    assert (home.path / "nightly" / "report" / "index.html").exists()
    for copy in ("sent", "nightly/summary.json"):
        assert json.loads((home.path / copy).read_text()) == summary
    assert (home.path / "how").read_text() == "ok\n"

    made = counts(home)
    quiet = nightly(home)
    assert (quiet.status, quiet.manifests, quiet.measured, quiet.exported) == ("ok", [], 0, False)
    deliver(2, gains={A: 1.05, C: 0.88})
    assert results(steady := nightly(home)) == [] and steady.measured == 4 and not steady.exported
    assert counts(home) == made and doctor(home).healthy

    rollback(home, resonator=A)
    assert results(after := nightly(home)) == [] and after.exported
    assert "successor was rolled back" in after.needs_attention[A]


def test_what_the_budget_leaves_is_done_the_next_night(home, deliver):
    deliver(1, [A], gains={A: 1.1})
    assert results(summary := nightly(home, budget_s=0)) == [(A, "drifted", "deferred")]
    assert summary.status == "incomplete" and "waits to be retrained" in summary.needs_attention[A]
    assert results(summary := nightly(home)) == [(A, "drifted", "deployed")] and summary.status == "ok"


def test_a_worse_model_is_refused_once_and_not_trained_again(home, deliver):
    before = deployed_bytes(home)
    deliver(1, [A], gains={A: 1.04})
    strict = tiny_array.with_settings(
        home, gate=home.settings.gate.model_copy(update={"min_filter_ratio": 5})
    )
    assert results(summary := nightly(strict)) == [(A, "drifted", "refused")]
    assert "keeps its old model" in summary.needs_attention[A] and "drifted 1," in summary.headline
    assert summary.status == "incomplete"
    assert results(summary := nightly(home)) == [] and deployed_bytes(home) == before
    assert (summary.status, list(summary.needs_attention)) == ("incomplete", [A])


def test_a_drifted_resonator_whose_new_network_is_poor_is_observed_with_its_filter(home, deliver, tmp_path):
    manifest = deliver(1, [A], gains={A: 1.1})
    crippled = Recipe.from_settings({"training": {"pulses": 64, "warm_start": False, "escalate": False}})
    assert results(nightly(home, recipe=crippled)) == [(A, "drifted", "deployed")]
    assert "uses optimal-filter" in tiny_array.cli(home, "status").output
    for asked, used in ((None, "optimal-filter"), ("venom", "venom")):
        [resonator] = observe(home, manifest, 1, tmp_path / "photons.csv", estimator=asked).resonators
        assert resonator.estimator == used and any("optimal-filter" in note for note in resonator.notes)


def test_a_drift_seen_on_some_lines_waits_for_the_others(home, deliver):
    deliver(1, [A], lines=slice(2), gains={A: 1.1})
    summary = nightly(home)
    assert results(summary) == [] and "lack the line at" in summary.needs_attention[A]
    assert deliveries_in_use(home, A) == [0, 1]
    deliver(2, [A], lines=slice(2, None), gains={A: 1.1})
    assert results(nightly(home)) == [(A, "drifted", "deployed")]
    assert deliveries_in_use(home, A) == [1, 2]


def test_an_unmended_drift_is_told_on_every_screen(home, deliver, tmp_path):
    deliver(1, [A], lines=slice(2), gains={A: 1.1})
    night = cli(home, "nightly", "--report", "--notify", 'echo "$NIGHTLY_STATUS" > how')
    assert (night.exit_code, (home.path / "how").read_text()) == (3, "incomplete\n")
    why = statuses(home)[A].stale
    assert re.match(r"Energies moved by \+(9|10|11)\.\d+%", why) and why.endswith("Take a full set of lines.")
    assert [name for name, row in statuses(home).items() if row.stale] == [A]
    with home.session() as session:
        cooldown = find_cooldown(session, 1)
        rows = find_resonators(session, cooldown.array, [A, B])
        assert [why_stale(session, cooldown, row) for row in rows] == [why, None]
    assert why in night.stdout and "STALE" in cli(home, "status").stdout
    for command in (["status"], ["history", A], ["export", "--cooldown", 1, "--out", tmp_path / "image"]):
        assert why in cli(home, *command).stdout
        assert json.dumps(why)[1:24] in cli(home, *command, "--json").stdout
    assert "Stale model" in (home.path / "nightly" / "report" / "index.html").read_text()
    mask(home, [A])
    assert nightly(home).status == "ok"


def test_a_night_in_the_dark_costs_no_model_and_is_set_aside(home, deliver):
    deliver(1, [A], gains={A: 1e-6})
    assert A in nightly(home).needs_attention and statuses(home)[A].state == "calibrated"
    deliver(2, [A])
    summary = nightly(home)
    assert results(summary) == [] and not summary.needs_attention
    assert deliveries_in_use(home, A) == [0, 2]


def test_runs_from_before_a_drift_are_left_out_when_several_nights_come_at_once(home, deliver):
    deliver(1, [A])
    deliver(2, [A], gains={A: 1.1})
    assert results(nightly(home)) == [(A, "drifted", "deployed")]
    assert deliveries_in_use(home, A) == [2]


def test_pinned_and_masked_resonators_keep_their_models_and_runs(home, deliver):
    pin(home, [A])
    mask(home, [B])
    deliver(1, [A, B], gains={A: 1.1, B: 1.1})
    summary = nightly(home)
    assert results(summary) == [] and summary.superseded_runs == 0
    assert list(summary.needs_attention) == [A] and "pinned" in summary.needs_attention[A]
    pin(home, [A], on=False)
    assert results(nightly(home)) == [(A, "drifted", "deployed")]


def test_a_dead_pixel_that_comes_alive_is_trained_on_its_good_runs_after_the_drifted(home, deliver):
    deliver(1, [DEAD, D], dead_fraction=0, gains={D: 1.1})
    assert results(nightly(home)) == [(D, "drifted", "deployed"), (DEAD, "flagged", "deployed")]
    assert deliveries_in_use(home, DEAD) == [1]


def test_runs_replaced_by_hand_and_a_new_line_are_taken_in(home, deliver):
    manifest = deliver(1, [A], lines=slice(4))
    ingest(home, manifest, 1, replace=True)
    [(name, cause, _)] = results(nightly(home))
    assert (name, cause) == (A, "runs_changed")
    recalibrate(home, 1, recipe=_recipe(home), resonators=[A], replace=True)
    deliver(2, [A])
    [item] = nightly(home).retrained
    assert item.cause == "runs_changed" and "has not seen" in item.detail
    assert deliveries_in_use(home, A) == [1, 2]


def _recipe(home):
    with home.session() as session:
        return Recipe.model_validate(session.get_one(Job, 1).recipe)


def test_errors_are_never_exit_0_and_are_tried_again(home, deliver):
    ingest(home, deliver(1, [A]), 1)
    ingest(home, deliver(1, [B], folder="cooldown-2", cooldown=2), 2)
    (home.path / "inbox").rename(home.path / "done")
    home.pulse_dir.rename(home.path / "unmounted")
    unmeasured = cli(home, "nightly", "--cooldown", 1)
    assert unmeasured.exit_code == 3 and f"Not measured (1): {A}" in unmeasured.stdout
    assert results(summary := nightly(home)) == [(B, "new", "error")] and summary.status == "incomplete"
    (home.path / "unmounted").rename(home.pulse_dir)
    assert nightly(home, 1).measured == 1
    assert results(nightly(home)) == [(B, "error", "deployed")]


def test_a_failed_step_reaches_the_notification_and_the_exit_code(home, tmp_path):
    notify = "--notify", f"cat > {tmp_path / 'sent'}"

    def failures(*arguments):
        result = cli(home, "nightly", *notify, *arguments)
        sent = json.loads((tmp_path / "sent").read_text())
        assert (result.exit_code, sent["status"]) == (1, "failed") and sent["failures"][0] in result.stderr
        return sent["failures"][0]

    assert "Is it mounted" in failures("--inbox", tmp_path / "absent")
    assert (home.path / "nightly" / "image").exists()
    with home.lock("nightly-"):
        assert "Another nightly run" in failures()
    with home.session() as session:
        cooldown = find_cooldown(session, 1)
    with exclusive(home, cooldown):
        assert "Cooldown 1 is in use" in failures()
    (home.path / "settings.toml").write_text('catalog_url = "mysql://lab:hunter2@127.0.0.1/x"')
    assert "SQLite or PostgreSQL" in failures()


def test_a_notification_that_fails_or_hangs_is_a_failure(home, monkeypatch):
    monkeypatch.setenv("VENOM_FLEET_NIGHTLY__NOTIFY_TIMEOUT_S", "0.5")
    for command, words in (("exit 7 # secret", "exit code 7"), ("sleep 600 # secret", "stopped after 0.5 s")):
        result = cli(home, "nightly", "--no-export", "--notify", command)
        assert result.exit_code == 1 and words in result.stderr and "secret" not in result.output
        assert words in (home.path / "nightly" / "summary.json").read_text()
