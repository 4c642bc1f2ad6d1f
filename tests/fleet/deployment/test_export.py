import json
from dataclasses import replace

import numpy as np
import pytest
import tiny_array
import venom_fleet
from sample_boards import build_evaluator, contents, golden_errors
from sqlalchemy import select, update
from tiny_array import DEAD, LIVE, statuses, with_settings
from venom_fleet import FleetError, export, verify
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.fleet.catalog.artifact import decode, encode
from venom_fleet.fleet.catalog.detectors import Resonator, Tone
from venom_fleet.fleet.catalog.exports import Export, ExportedModel
from venom_fleet.fleet.catalog.jobs import Outcome
from venom_fleet.fleet.deployment.export import is_exported
from venom_fleet.fleet.deployment.images import image_model
from venom_fleet.fleet.outcomes import State
from venom_fleet.model.measuring.estimator import Estimator


@pytest.fixture
def out(tmp_path):
    return tmp_path / "image"


def wired(folder):
    """Each board's channels that have a resonator."""
    boards = json.loads((folder / "manifest.json").read_text())["boards"]
    return [{c["channel"]: c for c in board["channels"] if "resonator" in c} for board in boards]


def recorded(home):
    with home.session() as session:
        return session.scalars(select(Export)).all()


def check_holds_the_deployed_models(home, out):
    for name, deployed in tiny_array.deployed_bytes(home).items():
        unfollowing = replace(decode(deployed, Estimator), operating_point=None)
        assert encode(image_model(out, name).estimator) == encode(unfollowing)


def test_an_export_holds_the_deployed_models_and_is_recorded(home, out):
    result = export(home, 1, out)
    check_holds_the_deployed_models(home, out)
    assert (verify(out).channels, result.boards[0].disabled, result.boards[0].unused) == (4, 1, 2043)

    [channels], rows = wired(out), statuses(home)
    assert [channel["resonator"] for channel in channels.values()] == sorted(rows)
    for channel in channels.values():
        row = rows[channel["resonator"]]
        assert (channel.get("model"), channel.get("model_version")) == (row.model_name, row.model_version)
    assert (channels[2]["state"], channels[2]["reason"]) == ("disabled", f"flagged, {rows[DEAD].reason}")

    [row] = recorded(home)
    assert (row.folder, row.checksum, row.boards[0]["enabled"]) == (str(out), result.checksum, 4)
    with home.session() as session:
        models = dict(session.execute(select(ExportedModel.channel, ExportedModel.calibration_id)).all())
    assert models == {
        channel: rows[name].calibration_id for channel, name in zip((0, 1, 3, 4), LIVE, strict=True)
    }


def test_a_copy_of_the_home_exports_the_same_bytes(home, calibrated_home, out, tmp_path):
    export(home, 1, out)
    with tiny_array.copy_home(calibrated_home, tmp_path / "moved") as moved:
        export(moved, 1, tmp_path / "again")
    assert contents(out) == contents(tmp_path / "again")


def test_a_shared_backbone_is_stored_once_and_c_agrees(untrained_home, tiny_recipe, cluster, out, tmp_path):
    home = with_settings(untrained_home, firmware=FirmwareSettings(shared_bram36=16))  # room for one full set
    venom_fleet.recalibrate(home, 1, recipe=tiny_recipe, shared_backbone=True)
    adapters = sum(row.backbone_id is not None for row in statuses(home).values())
    [board] = export(home, 1, out).boards
    assert (board.layout, board.enabled, board.full_weights) == ("shared", 4, 4 - adapters)
    check_holds_the_deployed_models(home, out)
    assert np.abs(golden_errors(out, build_evaluator(out, tmp_path / "venom_eval"))).max() <= 1e-5


def test_a_dry_run_gives_the_same_plan_and_writes_nothing(home, out):
    planned = export(home, 1, out, dry_run=True)
    assert (planned.folder, out.exists(), recorded(home)) == (None, False, [])
    assert planned.boards == export(home, 1, out).boards


def test_a_model_of_another_cooldown_is_never_exported(home, tiny_recipe, out, tmp_path):
    venom_fleet.ingest(home, tiny_array.simulate(tmp_path / "runs", cooldown=2, resonators=2), 2)
    with pytest.raises(FleetError, match="No resonator to export has a model in cooldown 2"):
        export(home, 2, out)
    venom_fleet.recalibrate(home, 2, recipe=tiny_recipe, resonators=[LIVE[1]])
    export(home, 2, out)
    [channels] = wired(out)
    assert [(c["state"], c.get("reason")) for c in channels.values()] == [
        ("disabled", "pending"),
        ("enabled", None),
    ]
    with pytest.raises(FleetError, match="image of cooldown 2, not of cooldown 1"):
        image_model(out, LIVE[1], cooldown=1)
    with pytest.raises(FleetError, match=r"channel 0 \(resonator '10000'\) is disabled: pending"):
        image_model(out, LIVE[0])
    with pytest.raises(FleetError, match="no channel for resonator '10004'"):
        image_model(out, LIVE[3])


def test_masking_disables_one_channel_and_the_update_is_small(home, out):
    assert not is_exported(home, 1, out)
    assert export(home, 1, out).boards[0].changes is None
    assert is_exported(home, 1, out)
    with home.session() as session:
        session.execute(update(Resonator).filter_by(name=LIVE[1]).values(masked=True))
    assert not is_exported(home, 1, out)

    changes = export(home, 1, out).boards[0].changes
    assert wired(out)[0][1]["reason"] == "flagged, masked"
    assert not changes.map_changed
    assert {part.memory for part in changes.ranges} == {
        f"{r}_lane1" for r in ("directory", "constants", "tier1", "tier2")
    }
    assert [row.boards[0]["changed_words"] for row in recorded(home)] == [None, changes.words]

    (out / "board0" / "image.bin").write_bytes(b"")
    assert not is_exported(home, 1, out)
    assert export(home, 1, out).boards[0].changes is None
    assert is_exported(home, 1, out)


def test_a_model_that_outlives_a_failed_attempt_is_exported_and_named(home, out):
    with home.session() as session:
        failed = update(Outcome).filter_by(calibration_id=statuses(home)[LIVE[0]].calibration_id)
        session.execute(failed.values(state=State.ERROR, reason="io"))
    result = export(home, 1, out)
    assert (result.outlived, result.boards[0].enabled) == ((LIVE[0],), 4)


def test_a_new_tone_list_moves_the_channels(home, out):
    export(home, 1, out)
    with home.session() as session:
        for channel, tone in enumerate(
            session.scalars(select(Tone).order_by(Tone.frequency_hz.desc())).all()
        ):
            tone.channel = channel
    assert not is_exported(home, 1, out)
    assert export(home, 1, out).channel_order == "tone list"
    assert [channel["resonator"] for channel in wired(out)[0].values()] == sorted([*LIVE, DEAD], reverse=True)


def test_a_channel_map_in_the_settings_spreads_resonators_over_boards(home, out):
    (home.path / "map.csv").write_text(
        f"resonator,channel,board\n{DEAD},0,0\n{LIVE[0]},2047,1\n{LIVE[1]},3,1\n"
    )
    home = with_settings(home, firmware=FirmwareSettings(channel_map="map.csv"))
    result = export(home, 1, out)
    assert result.left_out == tuple(LIVE[2:])
    assert [{n: c["resonator"] for n, c in board.items()} for board in wired(out)] == [
        {0: DEAD},
        {3: LIVE[1], 2047: LIVE[0]},
    ]
    assert (verify(out).boards, verify(out).channels) == (2, 2)
    assert is_exported(home, 1, out)


def test_a_refusal_leaves_the_earlier_export_and_its_way_out_works(home, out):
    export(home, 1, out)
    before, small = contents(out), {"bram36": 13, "uram": 0, "reserved_bram36": 0, "channels_per_board": 4}
    with pytest.raises(
        FleetError, match=r"(?s)board0 \(feedline 1\): 3 channels cannot fit.*--channels-per-board 2"
    ):
        export(home, 1, out, **small)
    assert (contents(out), len(recorded(home))) == (before, 1)
    boards = export(home, 1, out, **small | {"channels_per_board": 2}).boards
    assert [board.enabled for board in boards] == [2, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "xc7a35t"}, "Unknown device 'xc7a35t'"),
        ({"layout": "dense"}, "no layout 'dense'"),
        ({"bram36": -1}, "bram36: Input should be greater"),
        ({"devcie": "xczu28dr"}, "devcie"),
        ({"since": "absent"}, "absent is not a folder"),
        ({"array": "other"}, "no array 'other'"),
    ],
)
def test_bad_options_are_refused(home, out, options, message):
    with pytest.raises(FleetError, match=message):
        export(home, 1, out, **options)
    assert not out.exists()
