import csv

import tiny_array
from sqlalchemy import select
from sqlalchemy.orm import aliased
from venom_fleet import import_tones, ingest, recalibrate
from venom_fleet.fleet.catalog.calibrations import Calibration


def test_a_renumbered_resonator_starts_from_its_own_earlier_model(home, tmp_path, tiny_recipe):
    manifest = tiny_array.simulate(tmp_path / "runs", cooldown=2)
    rows = list(csv.reader(manifest.read_text().splitlines()))
    for row in rows[1:]:
        row[0] = str(int(row[0]) + 1)
    manifest.write_text("".join(",".join(row) + "\n" for row in rows))
    (tones := tmp_path / "tones.txt").write_text("".join({f"{row[0]} {row[-1]} 50\n": 0 for row in rows[1:]}))

    report = import_tones(home, [tones], 2, match=True)
    assert {tone.listed_as: tone.resonator for tone in report.tones}["10004"] == "10003"
    ingest(home, manifest, 2)
    recalibrate(home, 2, recipe=tiny_recipe, resonators=["10003"])
    start = aliased(Calibration)
    with home.session() as session:
        query = select(start.id).join(Calibration, Calibration.start_calibration_id == start.id)
        assert session.scalars(query).all() == [tiny_array.statuses(home, 1)["10003"].calibration_id]
