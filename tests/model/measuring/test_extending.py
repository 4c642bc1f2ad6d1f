"""The architecture page's examples, each added by its one line."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from venom_fleet.model.measuring import rules
from venom_fleet.model.measuring.estimators import ESTIMATORS
from venom_fleet.model.measuring.meter import Meter

PAGE = Path(__file__).parents[3] / "docs" / "explanation" / "architecture.md"


def example(heading, file):
    file.write_text(re.search(f"## {heading}\n.*?```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    return file


def photons(array, model, name, energy_ev):
    meter = Meter.for_calibration(model, name)
    stream = array.resonator(0).stream(0.1, np.arange(1, 100) * 1e-3, energy_ev)
    return np.concatenate([meter.feed(stream.samples), meter.finish()])


def test_an_estimator(ptsi_array, ptsi_calibrated, tmp_path, monkeypatch):
    example("Add an estimator", tmp_path / "by_area.py")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(ESTIMATORS, "area", "by_area")
    rows = photons(ptsi_array, ptsi_calibrated, "area", 1.2)
    assert rows["energy_ev"][rows["flag"] == 0].mean() == pytest.approx(1.2, rel=0.04)


@pytest.mark.parametrize("name", ["venom", "optimal-filter"])
def test_a_photon_check(ptsi_array, ptsi_calibrated, tmp_path, monkeypatch, name):
    rule = runpy.run_path(example("Add a photon check", tmp_path / "too_blue.py"))["RULE"]
    monkeypatch.setattr(rules, "RULES", [*rules.RULES, rule])
    rows = photons(ptsi_array, ptsi_calibrated, name, np.resize([1.0, 1.6], 99))
    assert np.mean((rows["flag"] & rule.flag != 0) == np.resize([False, True], 99)) > 0.95
