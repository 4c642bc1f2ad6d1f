"""The relay before a small server that stands in for MLflow. A browser test puts it before the real one."""

import json
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from tiny_array import LIVE, statuses
from venom_fleet import FleetError
from venom_fleet.fleet.catalog.calibrations import Calibration
from venom_fleet.fleet.catalog.models import load_calibrations
from venom_fleet.fleet.registry.relay import Relay
from venom_fleet.fleet.registry.spectrum import draw_spectrum


class Echo(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.send_response(201)
        self.end_headers()
        self.wfile.write(json.dumps([self.path, body, self.headers["Authorization"]]).encode())


@pytest.fixture
def relay(home):
    with HTTPServer(("127.0.0.1", 0), Echo) as echo, Relay.bind(home, 0) as relay:
        threading.Thread(target=echo.serve_forever, daemon=True).start()
        with relay.serving(f"http://lab:hunter2@127.0.0.1:{echo.server_port}/mlflow/", "#/models"):
            yield relay
        echo.shutdown()


def ask(relay, path, body=None, **headers):
    with closing(HTTPConnection(*relay.server_address)) as connection:
        connection.request("POST" if body else "GET", path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def test_a_request_is_passed_on_without_the_password_of_the_settings(relay):
    status, content = ask(relay, "/api?a=1", "text")
    assert (status, json.loads(content)) == (201, ["/mlflow/api?a=1", "text", None])
    assert json.loads(ask(relay, "/api", "text", Authorization="own")[1])[2] == "own"
    assert ask(relay, "/api", "text", Host="elsewhere.invalid")[0] == 403


def test_a_port_in_use_is_named(relay, home):
    with pytest.raises(FleetError, match="Choose another with --port"):
        Relay.bind(home, relay.server_address[1])


def test_a_run_and_its_version_have_one_spectrum_and_no_file_is_written(relay, home):
    with home.session() as session:
        run_id = session.get(Calibration, statuses(home)[LIVE[1]].calibration_id).mlflow_run_id
    status, picture = ask(relay, f"/venom-fleet/spectrum/runs/{run_id}")
    assert status == 200 and picture.startswith(b"\x89PNG")
    same = [
        name
        for name in LIVE[:2]
        if ask(relay, f"/venom-fleet/spectrum/models/array.{name}/versions/1")[1] == picture
    ]
    assert same == [LIVE[1]]
    assert ask(relay, "/venom-fleet/spectrum/models/array-backbone/versions/1") == (204, b"")
    assert not list(home.path.rglob("*.png"))


def test_each_lines_peak_is_drawn_at_its_energy(home):
    with home.session() as session:
        [(_, calibrated)] = load_calibrations(session, [statuses(home)[LIVE[0]].calibration_id])
    [axes] = draw_spectrum(calibrated, r"$\unknown$").axes
    peaks = [patch.get_data() for patch in axes.patches if patch.get_fill()]
    centres = [np.average((edges[1:] + edges[:-1]) / 2, weights=counts) for counts, edges, _ in peaks]
    np.testing.assert_allclose(centres, [line.energy_ev for line in calibrated.score.lines], rtol=0.06)
    outlines = [patch.get_data().values for patch in axes.patches if not patch.get_fill()]
    np.testing.assert_array_equal(outlines, calibrated.pulse_summary.training_spectra)
    axes.figure.draw_without_rendering()
