import base64
from dataclasses import replace

import numpy as np
import pytest
from eventful_array import add_job, add_night
from hypothesis import given
from hypothesis import strategies as st
from tiny_array import DEAD, LIVE
from venom_fleet import mask, rollback
from venom_fleet.fleet.catalog.pictures import from_records
from venom_fleet.fleet.queries.status import ResonatorStatus
from venom_fleet.fleet.report.changes import Shift
from venom_fleet.fleet.report.layout import layouts
from venom_fleet.fleet.report.nights import Steadiness
from venom_fleet.fleet.report.page import Page, mlflow_url
from venom_fleet.model.pulses import Pulses, line_name

A, B, C, D = LIVE
BLANK = ResonatorStatus(**dict.fromkeys(ResonatorStatus.__dataclass_fields__))


def test_the_last_job_is_compared_with_the_one_before(home):
    assert Page.read(home, 1, None).changes.shifts == dict.fromkeys(LIVE, Shift.FIRST)
    add_job(home, dict.fromkeys(LIVE, 10.0))
    add_job(home, {A: 8.0, B: 12.0, C: 10.3, D: "refused", DEAD: 9.0})
    changes = Page.read(home, 1, None).changes
    assert changes.shifts == {
        A: Shift.WORSE,
        B: Shift.BETTER,
        C: Shift.SIMILAR,
        D: Shift.KEPT,
        DEAD: Shift.RECOVERED,
    }
    assert changes.r_ratios == pytest.approx({A: 0.8, B: 1.2, C: 1.03})

    rollback(home, job=3)
    assert Page.read(home, 1, None).changes.shifts == {
        A: Shift.BETTER,
        B: Shift.WORSE,
        C: Shift.SIMILAR,
        DEAD: Shift.LOST,
    }
    add_job(home, {A: "saturated", B: "error"})
    assert Page.read(home, 1, None).changes.shifts == {A: Shift.LOST, B: Shift.LOST}


def test_a_new_cooldown_is_compared_with_the_last_and_trends_replay_every_job(home):
    add_job(home, {A: 10.0, B: 10.0, C: 12.0, D: 14.0})
    add_job(home, {A: 13.0})
    add_job(home, {A: 9.0, B: "no_pulses", DEAD: "no_pulses"}, cooldown=4)
    page = Page.read(home, None, None)
    assert (page.changes.earlier_cooldown, page.changes.shifts) == (1, {A: Shift.WORSE, B: Shift.LOST})
    first, second = page.trends
    assert [(job.changed, job.r.median) for job in first.jobs[1:]] == [(4, 11.0), (1, 12.5)]
    assert (second.number, second.resonators, second.jobs[0].deployed) == (4, 3, 1)
    assert [each.number for each in Page.read(home, 1, None).trends] == [1]


def test_a_drift_needs_attention_only_while_its_model_is_in_use(home):
    add_night(home, {A: 0.05, B: 0.05})
    add_night(home, {A: 0.001, B: 0.03, C: -0.04, D: 0.02})
    add_job(home, {B: 9.0})
    mask(home, [D])
    page = Page.read(home, 1, None)
    assert [group.resonators for group in page.attention if group.key == "stale"] == [[C]]
    assert (page.drifts[A].steadiness, page.drifts[A].gain_shift) == (Steadiness.STEADY, 0.001)
    assert page.drifts[B].steadiness == Steadiness.REPLACED
    assert [(night.measured, night.drifted) for night in page.nights] == [(2, 2), (4, 3)]


@given(
    st.lists(
        st.tuples(
            st.sampled_from([None, "1", "10", "b"]),
            st.sampled_from([None, 4e9]) | st.floats(1e3, 1e11),
            st.none() | st.floats(-3, 9) | st.just(1e9),
            st.floats(-3, 9),
        ),
        min_size=1,
        max_size=60,
    )
)
def test_every_resonator_has_a_cell_of_its_own_in_a_grid_of_modest_size(resonators):
    statuses = [
        replace(BLANK, id=str(n), feedline=feedline, frequency_hz=frequency_hz, pixel_x=x, pixel_y=y)
        for n, (feedline, frequency_hz, x, y) in enumerate(resonators)
    ]
    for layout in layouts(statuses, unplaced={"1"}):
        assert len(set(zip(layout.column, layout.row, strict=True))) == len(statuses)
        assert min(layout.column + layout.row) >= 0
        assert (max(layout.column) + 1) * (max(layout.row) + 1) < 2000


def test_cells_lie_at_their_pixel_or_their_frequency():
    statuses = [
        replace(BLANK, id=str(n), frequency_hz=4e9 + n * 1e7, pixel_x=3.5 + n // 5, pixel_y=2 + n % 5)
        for n in range(30)
    ]
    beam, feedline = layouts(statuses, unplaced={"7"})
    for n, status in enumerate(statuses):
        at_its_pixel = (beam.x0 + beam.column[n], beam.y0 + beam.row[n]) == (3 + n // 5, 2 + n % 5)
        assert at_its_pixel == (n != 7)
        centre_ghz = feedline.x0 + feedline.dx * feedline.column[n]
        assert abs(centre_ghz - status.frequency_hz / 1e9) <= 0.501 * feedline.dx


@pytest.mark.parametrize("signals", [1, 2])
def test_a_thinned_mean_pulse_keeps_its_shape(signals):
    def shape(time_us):
        return np.where(time_us >= 0, np.exp(-time_us.clip(0) / 200), 0)

    def unpack(low, step, text):
        return low + step * np.frombuffer(base64.b64decode(text), "<u2")

    energy_ev = np.repeat([1.0, 2.0], 4)
    traces = np.einsum("n,t,s->nts", energy_ev, shape(2.0 * (np.arange(1000) - 300)), np.ones(signals))
    traces[0, 5] = np.nan
    picture = from_records(Pulses(traces, energy_ev, np.zeros(8), 5e5))["pulses"]
    time_us = unpack(*picture["time_us"]).round(1)
    assert len(time_us) <= 80
    assert len(picture["signals"]) == signals
    np.testing.assert_allclose(
        unpack(*picture["signals"][0]).reshape(2, -1), np.outer([1, 2], shape(time_us)), atol=5e-3
    )


def test_lines_go_by_the_names_that_people_use():
    energies_ev = 1239.842 / 808, 1239.842 / 406.6, 277.0, 5898.75
    assert list(map(line_name, energies_ev)) == ["808 nm", "406.6 nm", "277 eV", "5.8987 keV"]


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("https://ann:p@ss/w@mlflow.example/lab/?token=t", "https://mlflow.example/lab"),
        ("postgresql://ann:secret@db.example/mlflow", "http://127.0.0.1:5000"),
    ],
)
def test_the_link_to_mlflow_holds_no_credentials(uri, expected):
    assert mlflow_url(uri) == expected
