import crowded_light
import numpy as np
from venom_fleet.fleet.catalog.artifact import encode
from venom_fleet.fleet.observing.calibrations import Loaded
from venom_fleet.fleet.observing.measuring import FileTask, measure_file
from venom_fleet.fleet.observing.parts import read_rows
from venom_fleet.fleet.readers.recording import Request
from venom_fleet.model.measuring.verdicts import Limits
from venom_fleet.model.simulation import PTSI


def test_a_photon_in_records_that_overlap_is_listed_once(tmp_path):
    # The second lies in the first one's record and triggers its own. The third triggers none.
    arrival_s = (np.arange(1, 13)[:, None] * 2e-3 + [0, 150e-6, 300e-6]).ravel()
    stream = crowded_light.RESONATOR.stream(0.026, arrival_s, 1.2).samples
    at, rate_hz = PTSI.trigger_index(PTSI.samples), PTSI.sample_rate_hz
    triggers = np.rint(arrival_s.reshape(-1, 3)[:, :2].ravel() * rate_hz).astype(int) + 1
    traces = stream[triggers[:, None] - at + np.arange(PTSI.samples)]
    np.savez(tmp_path / "a.npz", traces=traces, time_s=triggers / rate_hz, trigger_index=at)
    model = encode(crowded_light.calibrated())
    [channel] = measure_file(
        FileTask(tmp_path / "a.npz", [Request()], [Loaded(model, "venom")], tmp_path / "part", Limits())
    ).channels
    [rows] = read_rows(tmp_path / "part", 0, channel.photons)
    np.testing.assert_allclose(np.sort(rows["time_s"]), arrival_s, rtol=0, atol=2e-6)
